//! The one place where input files are read, and where errors get their file and line.

use std::{
    cell::OnceCell,
    fmt::Display,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::Result;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tracing::warn;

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

    /// `encoding` is for a file that neither marks its own nor is UTF-8.
    pub fn read(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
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
        Self::decode(path, &bytes, encoding)
    }

    pub fn decode(path: &Path, bytes: &[u8], given: Option<&'static Encoding>) -> Result<Self> {
        let known: Option<&'static Encoding> = marked_encoding(bytes).or(given);
        let guess = || if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
        let (text, encoding, damaged) = known.unwrap_or_else(guess).decode(bytes);
        // Old Macs end a line with a carriage return alone.
        let text: String = if text.contains('\r') {
            text.replace("\r\n", "\n").replace('\r', "\n")
        } else {
            text.into_owned()
        };
        let source: Self = Self::new(path, text);
        let foreign = |character: char| damaged && character == char::REPLACEMENT_CHARACTER;
        if let Some(at) = source.text.find(|character| character == '\0' || foreign(character)) {
            let cause: String = format!("this is not {} text; save it as UTF-8", encoding.name());
            return Err(source.error_at(at, cause));
        }
        if known.is_none() && encoding != UTF_8 {
            warn!(
                "{}:{}: not UTF-8, so read as Windows-1252; if names look wrong, give --encoding",
                path.display(),
                source.line_of(source.text.find(|c: char| !c.is_ascii()).unwrap_or(0))
            );
        }
        Ok(source)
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

/// What a byte-order mark, the zero bytes of UTF-16 or an XML declaration says.
fn marked_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declared = || -> Option<&'static Encoding> {
        let declaration: &[u8] =
            bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
        let (_, rest): (&str, &str) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
        // Having read that as ASCII, it is not UTF-16, and UTF-8 is what is tried first anyway.
        Encoding::for_label(rest.split(['"', '\'']).nth(1)?.as_bytes())
            .filter(|encoding| encoding.output_encoding() != UTF_8)
    };
    match bytes {
        [1..0x80, 0, _, 0, ..] => Some(UTF_16LE),
        [0, 1..0x80, 0, _, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or_else(declared),
    }
}
