//! Indices into the board's arrays.

/// Hands out 1 to `capacity - 1`. Zero is reserved in every array.
pub struct Slots {
    free: Vec<u16>,
    capacity: usize,
}

impl Slots {
    pub fn new(capacity: usize) -> Self {
        Self { free: (1..capacity as u16).rev().collect(), capacity }
    }

    pub fn take(&mut self) -> Option<u16> {
        self.free.pop()
    }

    pub fn used(&self) -> usize {
        self.capacity.saturating_sub(1) - self.left()
    }

    pub fn left(&self) -> usize {
        self.free.len()
    }

    /// No packet may be using the slot any more.
    pub fn give_back(&mut self, slot: u16) {
        self.free.push(slot);
    }
}
