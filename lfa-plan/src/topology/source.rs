//! The one place where input files are read, and where errors get their file and line.

use std::{
    cell::OnceCell,
    fmt::Display,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tracing::warn;

use super::limits::MAX_FILE_BYTES;
use crate::error::{Error, Result, TopologyError};

/// What can be given a place in a file. Text says how the file departs from its format.
pub trait Cause {
    fn into_error(self) -> Error;
}

impl Cause for Error {
    fn into_error(self) -> Error {
        self
    }
}

impl Cause for TopologyError {
    fn into_error(self) -> Error {
        self.into()
    }
}

impl Cause for String {
    fn into_error(self) -> Error {
        Error::Malformed { detail: self }
    }
}

impl Cause for &str {
    fn into_error(self) -> Error {
        Error::malformed(self)
    }
}

pub struct Source {
    pub path: PathBuf,
    pub text: String,
    newlines: OnceCell<Vec<usize>>,
}

impl Source {
    pub fn new(path: &Path, mut text: String) -> Self {
        // Old Macs end a line with a carriage return alone.
        if text.contains('\r') {
            text = text.replace("\r\n", "\n").replace('\r', "\n");
        }
        Self { path: path.to_owned(), text, newlines: OnceCell::new() }
    }

    /// `encoding` is for a file that neither marks its own nor is UTF-8.
    pub fn read(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let unreadable = |cause: std::io::Error| Error::Unreadable { file: path.to_owned(), cause };
        let file: File = File::open(path).map_err(unreadable)?;
        let mut bytes: Vec<u8> = Vec::new();
        // The second check is for pipes, which have no length.
        let too_large: bool = file.metadata().map_err(unreadable)?.len() > MAX_FILE_BYTES
            || file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)? as u64
                > MAX_FILE_BYTES;
        if too_large {
            return Err(Error::FileTooLarge { file: path.to_owned(), limit: MAX_FILE_BYTES });
        }
        Self::decode(path, &bytes, encoding)
    }

    pub fn decode(path: &Path, bytes: &[u8], given: Option<&'static Encoding>) -> Result<Self> {
        let known: Option<&'static Encoding> = marked_encoding(bytes).or(given);
        let guess = || if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
        let (text, encoding, damaged) = known.unwrap_or_else(guess).decode(bytes);
        let source: Self = Self::new(path, text.into_owned());
        let foreign = |character: char| damaged && character == char::REPLACEMENT_CHARACTER;
        if let Some(at) = source.text.find(|character| character == '\0' || foreign(character)) {
            let cause: String = format!("this is not {} text; save it as UTF-8", encoding.name());
            return Err(source.error_at(at, cause));
        }
        if known.is_none() && encoding != UTF_8 {
            source.warn_on(
                source.line_of(source.text.find(|c: char| !c.is_ascii()).unwrap_or(0)),
                "not UTF-8, so read as Windows-1252; if names look wrong, give --encoding",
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

    /// The line on which a slice of the text starts.
    pub fn line_of_part(&self, part: &str) -> usize {
        self.line_of(part.as_ptr().addr() - self.text.as_ptr().addr())
    }

    pub fn warn(&self, text: impl Display) {
        warn!("{}: {text}", self.path.display());
    }

    pub fn warn_on(&self, line: usize, text: impl Display) {
        warn!("{}:{line}: {text}", self.path.display());
    }

    /// For an error in a slice of the text.
    pub fn json_error(&self, part: &str, error: &serde_json::Error) -> Error {
        let text: String = error.to_string();
        let cause: &str = text.rsplit_once(" at line ").map_or(&text, |(cause, _)| cause);
        self.error_on(self.line_of_part(part) + error.line().saturating_sub(1), cause)
    }

    pub fn error_at(&self, offset: usize, cause: impl Cause) -> Error {
        self.error_on(self.line_of(offset), cause)
    }

    pub fn error_on(&self, line: usize, cause: impl Cause) -> Error {
        let excerpt: Option<String> = (self.text.lines().nth(line.saturating_sub(1)))
            .map(str::trim)
            .filter(|text| !text.is_empty())
            .map(|text| format!("{:.120}", text.replace(char::is_control, " ")));
        let cause: Box<Error> = Box::new(cause.into_error());
        Error::InFile { file: self.path.clone(), line: Some(line), excerpt, cause }
    }

    /// For what no one line is at fault for.
    pub fn error(&self, cause: impl Cause) -> Error {
        let cause: Box<Error> = Box::new(cause.into_error());
        Error::InFile { file: self.path.clone(), line: None, excerpt: None, cause }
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
