//! Help with a misspelt name.

/// What to do about a name that is not among `known`.
pub fn suggest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    const SHOWN: usize = 8;
    let known: Vec<&str> = known.collect();
    let wanted: String = name.to_lowercase();
    let closest: Option<(f64, &str)> = known
        .iter()
        .map(|&other| (strsim::jaro_winkler(&wanted, &other.to_lowercase()), other))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match closest {
        Some((similarity, other)) if similarity > 0.85 => format!("did you mean `{other}`?"),
        None => "there are none".to_owned(),
        Some(_) if known.len() <= SHOWN => format!("choose from {}", known.join(", ")),
        Some(_) => {
            format!("choose from {} and {} more", known[..SHOWN].join(", "), known.len() - SHOWN)
        }
    }
}
