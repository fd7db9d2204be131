//! Gives each label the largest size at which it covers nothing that was placed before it. So where a
//! map is crowded, the less important labels are small, and come out as the reader zooms in.

use super::layout::Point;

/// Each size is this much of the one before.
const STEP: f64 = 0.8;
const SIZES: i32 = 12;
/// A generous width of a character, in font sizes.
const ADVANCE: f64 = 0.62;

/// The least and the greatest corner.
type Area = [Point; 2];

pub struct Label {
    /// Of the part that `anchor` names. A label beside a node is held by its near end, since its width is a guess.
    pub at: Point,
    pub anchor: &'static str,
    pub size: f64,
}

pub struct Sheet {
    size: Point,
    taken: Vec<Area>,
}

fn around(middle: Point, half: Point) -> Area {
    [-1.0, 1.0].map(|sign| [0, 1].map(|axis| middle[axis] + sign * half[axis]))
}

impl Sheet {
    pub fn new(size: Point, nodes: &[Point], radius: f64) -> Self {
        Self { size, taken: nodes.iter().map(|&node| around(node, [radius; 2])).collect() }
    }

    fn is_free(&self, [low, high]: Area) -> bool {
        let meets =
            |[from, to]: &Area| (0..2).all(|axis| low[axis] < to[axis] && from[axis] < high[axis]);
        (0..2).all(|axis| low[axis] >= 0.0 && high[axis] <= self.size[axis])
            && !self.taken.iter().any(meets)
    }

    /// Beside a node of that radius, or without one on the point itself.
    pub fn place(&mut self, text: &str, point: Point, radius: Option<f64>, largest: f64) -> Label {
        const SIDES: [Point; 8] = [
            [0.0, -1.0],
            [0.0, 1.0],
            [1.0, 0.0],
            [-1.0, 0.0],
            [1.0, -1.0],
            [-1.0, -1.0],
            [1.0, 1.0],
            [-1.0, 1.0],
        ];
        let sides: &[Point] = if radius.is_some() { &SIDES } else { &[[0.0; 2]] };
        let candidate = |size: f64, side: &Point| {
            let half: Point = [ADVANCE * size * text.chars().count() as f64 / 2.0, 0.6 * size];
            let at: Point = [0, 1]
                .map(|axis| point[axis] + side[axis] * (radius.unwrap_or(0.0) + 0.1 + half[axis]));
            let anchor: &str = ["end", "middle", "start"][(side[0] + 1.0) as usize];
            (Label { at: [at[0] - side[0] * half[0], at[1]], anchor, size }, around(at, half))
        };
        let size = |step: i32| largest * STEP.powi(step);
        let mut all =
            (0..SIZES).flat_map(|step| sides.iter().map(move |side| candidate(size(step), side)));
        let (label, area): (Label, Area) = all
            .find(|(_, area)| self.is_free(*area))
            .unwrap_or_else(|| candidate(size(SIZES), &sides[0]));
        self.taken.push(area);
        label
    }
}
