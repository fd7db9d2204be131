//! Seeded damage to good input. `LFA_FUZZ_SEED` and `LFA_FUZZ_SCALE` make other and longer runs.

use fastrand::Rng;

fn setting(name: &str) -> u64 {
    std::env::var(name).map_or(1, |text| text.parse().unwrap())
}

/// A generator for each round, so that a finding can be had again by its number.
pub fn rounds(count: u64) -> impl Iterator<Item = (u64, Rng)> {
    let first: u64 = setting("LFA_FUZZ_SEED") << 32;
    (first..first + count * setting("LFA_FUZZ_SCALE")).map(|seed| (seed, Rng::with_seed(seed)))
}

/// Changes a few words, lines or bytes of a text.
pub fn damage(text: &[u8], rng: &mut Rng) -> Vec<u8> {
    const WORDS: [&str; 14] = [
        "",
        "0",
        "-1",
        "1e99",
        "255",
        "65535",
        "16777215",
        "4294967295",
        "18446744073709551616",
        "é",
        "\"",
        "[",
        "0.0.0.0",
        "::/129",
    ];
    let is_in_word = |byte: &u8| byte.is_ascii_alphanumeric() || b".:/".contains(byte);
    let mut bytes: Vec<u8> = text.to_vec();
    for _ in 0..rng.usize(1..4) {
        let by_line: bool = rng.u8(..4) == 0;
        let mut parts: Vec<&[u8]> = match by_line {
            true => bytes.split_inclusive(|&byte| byte == b'\n').collect(),
            false => bytes.chunk_by(|a, b| is_in_word(a) && is_in_word(b)).collect(),
        };
        let words: Vec<usize> = (0..parts.len())
            .filter(|&at| by_line || is_in_word(&parts[at][0]) || rng.u8(..16) == 0)
            .collect();
        let (Some(&at), Some(&other)) = (rng.choice(&words), rng.choice(&words)) else { break };
        let mut changed: Vec<u8> = parts[at].to_vec();
        changed[rng.usize(..parts[at].len())] = rng.choice(*b"0179af.-").unwrap();
        match rng.u8(..16) {
            0 => parts.truncate(at),
            1..3 => parts.insert(at, parts[other]),
            3..8 => parts[at] = parts[other],
            8..12 => parts[at] = WORDS[rng.usize(..WORDS.len())].as_bytes(),
            _ => parts[at] = &changed,
        }
        bytes = parts.concat();
    }
    bytes
}
