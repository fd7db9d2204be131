//! The one place where input files are read, and where errors get their file and line.

use std::{
    cell::OnceCell,
    fmt::Display,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::Result;

use super::limits::MAX_FILE_BYTES;
use crate::error::bad_input;

pub struct Source {
    pub path: PathBuf,
    pub text: String,
    newlines: OnceCell<Vec<usize>>,
}

impl Source {
    pub fn new(path: &Path, text: String) -> Self {
        Self { path: path.to_owned(), text, newlines: OnceCell::new() }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let unreadable =
            |error: std::io::Error| bad_input!("{}: cannot read it: {error}", path.display());
        let file: File = File::open(path).map_err(unreadable)?;
        let mut bytes: Vec<u8> = Vec::new();
        // The second check is for pipes, which have no length.
        let too_large: bool = file.metadata().map_err(unreadable)?.len() > MAX_FILE_BYTES
            || file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)? as u64
                > MAX_FILE_BYTES;
        if too_large {
            let limit: u64 = MAX_FILE_BYTES >> 20;
            return Err(bad_input!("{}: larger than the limit of {limit} MiB", path.display()));
        }
        let text: String = String::from_utf8(bytes)
            .map_err(|error| bad_input!("{}: {error}; save it as UTF-8", path.display()))?;
        Ok(Self::new(path, text))
    }

    /// Lines with their numbers, trimmed, without the blank ones.
    pub fn lines(&self) -> impl Iterator<Item = (usize, &str)> {
        (1..).zip(self.text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty())
    }

    pub fn line_of(&self, offset: usize) -> usize {
        let newlines: &[usize] =
            self.newlines.get_or_init(|| self.text.match_indices('\n').map(|(at, _)| at).collect());
        1 + newlines.partition_point(|&at| at < offset)
    }

    pub fn error_at(&self, offset: usize, cause: impl Display) -> anyhow::Error {
        self.error_on(self.line_of(offset), cause)
    }

    pub fn error_on(&self, line: usize, cause: impl Display) -> anyhow::Error {
        let quoted: String = match self.text.lines().nth(line.saturating_sub(1)).map(str::trim) {
            Some(text) if !text.is_empty() => {
                format!("\n  line {line} | {:.120}", text.replace(char::is_control, " "))
            }
            _ => String::new(),
        };
        bad_input!("{}:{line}: {cause}{quoted}", self.path.display())
    }
}
