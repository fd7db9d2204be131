//! The tokens of Graphviz's language.

use crate::{
    error::{Error, Result},
    topology::source::{Cause, Source},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    /// A name or a number without quotes, which may be a keyword.
    Word(String),
    Quoted(String),
    /// `--` or `->`.
    Edge,
    Mark(char),
    End,
}

pub struct Lexer<'a> {
    source: &'a Source,
    rest: &'a str,
    pub token: Token,
    /// That token's.
    pub line: usize,
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric()
        || "_.".contains(character)
        || !(character.is_ascii() || character.is_whitespace())
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a Source) -> Result<Self> {
        let mut lexer: Self = Self { source, rest: &source.text, token: Token::End, line: 1 };
        lexer.advance()?;
        Ok(lexer)
    }

    pub fn error(&self, cause: impl Cause) -> Error {
        self.source.error_on(self.line, cause)
    }

    /// Returns the token that it leaves.
    pub fn advance(&mut self) -> Result<Token> {
        self.skip_comments();
        let next: Token = match self.rest.chars().next() {
            None => return Ok(std::mem::replace(&mut self.token, Token::End)),
            Some(first) => {
                self.line = self.source.line_of_part(self.rest);
                self.scan(first)?
            }
        };
        Ok(std::mem::replace(&mut self.token, next))
    }

    fn skip_comments(&mut self) {
        self.rest = self.rest.trim_start();
        while let Some((start, end)) = [("//", "\n"), ("#", "\n"), ("/*", "*/")]
            .into_iter()
            .find(|(start, _)| self.rest.starts_with(start))
        {
            self.rest =
                self.rest[start.len()..].split_once(end).map_or("", |(_, it)| it.trim_start());
        }
    }

    fn take(&mut self, length: usize) -> &'a str {
        let taken: &'a str;
        (taken, self.rest) = self.rest.split_at(length);
        taken
    }

    fn scan(&mut self, first: char) -> Result<Token> {
        if self.rest.starts_with("--") || self.rest.starts_with("->") {
            self.take(2);
            return Ok(Token::Edge);
        }
        let size: usize = first.len_utf8();
        match first {
            '"' => self.quoted(),
            '<' => self.html(),
            _ if first == '-' || is_in_word(first) => {
                let after: &str = &self.rest[size..];
                let length: usize = size + after.find(|c| !is_in_word(c)).unwrap_or(after.len());
                Ok(Token::Word(self.take(length).to_owned()))
            }
            _ => {
                self.take(size);
                Ok(Token::Mark(first))
            }
        }
    }

    fn quoted(&mut self) -> Result<Token> {
        let mut text: String = String::new();
        let mut characters = self.rest[1..].chars();
        loop {
            match characters.next() {
                None => return Err(self.error("this string has no closing quote")),
                Some('"') => break,
                Some('\\') => match characters.next() {
                    Some('\n') | None => {}
                    Some(plain @ ('"' | '\\')) => text.push(plain),
                    Some('n' | 'l' | 'r') => text.push('\n'),
                    Some(other) => text.extend(['\\', other]),
                },
                Some(other) => text.push(other),
            }
        }
        self.rest = characters.as_str();
        Ok(Token::Quoted(html_escape::decode_html_entities(&text).into_owned()))
    }

    /// Only its text, without the tags.
    fn html(&mut self) -> Result<Token> {
        let (mut text, mut depth): (String, usize) = (String::new(), 0);
        for (at, character) in self.rest.char_indices() {
            match character {
                '<' => depth += 1,
                '>' if depth == 1 => {
                    self.take(at + 1);
                    return Ok(Token::Quoted(
                        html_escape::decode_html_entities(&text).into_owned(),
                    ));
                }
                '>' => depth -= 1,
                _ => text.extend((depth == 1).then_some(character)),
            }
        }
        Err(self.error("this `<` has no closing `>`"))
    }
}
