//! A [`JsonScanner`] finds the values of secret fields in JSON text.
//!
//! It is fed a piece at a time, and does not check the syntax. So it also works on a body that is too large for
//! memory, is truncated or has the wrong content type, and on the JSON inside the events of a stream.

use super::known::{self, KnownSecrets};
use super::{Span, nested};
use crate::policy::Policy;
use crate::rules::key::body::is_secret_field;

/// Of a longer string, only this much is kept to tell it from others.
const MAX_TOKEN: usize = 64 * 1024;
/// Brackets beyond this depth are only counted.
const MAX_DEPTH: usize = 1024;

pub struct JsonScanner<'a> {
    policy: &'a Policy,
    known: &'a KnownSecrets,
    state: State,
    /// How many bytes have been fed.
    offset: usize,
    /// The string, with its quotes, or the number that is being read, and where it began.
    token: Vec<u8>,
    token_start: usize,
    /// The open objects and arrays, outermost first.
    containers: Vec<Container>,
    untracked_depth: usize,
    /// The last byte outside a token that was not white space, or `"` after a token.
    previous: u8,
    /// The text is itself a value of other text.
    is_nested: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Between,
    String,
    Escape,
    Number,
}

struct Container {
    /// The index of the current element. `None` in an object.
    index: Option<usize>,
    /// The name of the current member.
    name: String,
    /// Whether the current member or element is a secret, or inside one.
    is_secret: bool,
}

impl<'a> JsonScanner<'a> {
    pub fn new(policy: &'a Policy, known: &'a KnownSecrets) -> Self {
        Self {
            policy,
            known,
            state: State::Between,
            offset: 0,
            token: Vec::new(),
            token_start: 0,
            containers: Vec::new(),
            untracked_depth: 0,
            previous: b' ',
            is_nested: false,
        }
    }

    pub fn nested(policy: &'a Policy, known: &'a KnownSecrets) -> Self {
        Self { is_nested: true, ..Self::new(policy, known) }
    }

    pub fn feed(&mut self, text: &[u8], spans: &mut Vec<Span>) {
        for &byte in text {
            if self.state == State::Number && !matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E' | b'+' | b'-')
            {
                self.end_number(spans);
            }
            if self.state == State::Between {
                self.between_tokens(byte);
            } else {
                self.in_token(byte, spans);
            }
            self.offset += 1;
        }
    }

    /// A truncated body may end inside a secret.
    pub fn finish(mut self, spans: &mut Vec<Span>) {
        match self.state {
            State::Between => {}
            State::Number => self.end_number(spans),
            State::String | State::Escape => self.end_string(spans),
        }
    }

    fn between_tokens(&mut self, byte: u8) {
        match byte {
            b'"' | b'-' | b'0'..=b'9' => {
                self.state = if byte == b'"' { State::String } else { State::Number };
                self.token.clear();
                self.token.push(byte);
                self.token_start = self.offset;
                return;
            }
            b' ' | b'\t' | b'\r' | b'\n' => return,
            b'{' | b'[' if self.containers.len() == MAX_DEPTH => self.untracked_depth += 1,
            b'{' | b'[' => {
                let index = (byte == b'[').then_some(0);
                self.containers.push(Container { index, name: String::new(), is_secret: false });
                self.judge_current();
            }
            b'}' | b']' if self.untracked_depth > 0 => self.untracked_depth -= 1,
            b'}' | b']' => drop(self.containers.pop()),
            b',' => {
                if let Some(Container { index: Some(index), .. }) = self.containers.last_mut() {
                    *index += 1;
                    self.judge_current();
                }
            }
            b':' if self.previous == b'"' => {
                let name = String::from_utf8_lossy(&self.string_content()).into();
                if let Some(container) = self.containers.last_mut() {
                    container.name = name;
                    self.judge_current();
                }
            }
            _ => {}
        }
        self.previous = byte;
    }

    fn in_token(&mut self, byte: u8, spans: &mut Vec<Span>) {
        if self.token.len() < MAX_TOKEN {
            self.token.push(byte);
        }
        match (self.state, byte) {
            (State::Escape, _) => self.state = State::String,
            (State::String, b'\\') => self.state = State::Escape,
            // No JSON string spans lines, so a stray quote in other text does harm only on its own line.
            (State::String, b'"' | b'\n') => self.end_string(spans),
            _ => {}
        }
    }

    fn end_string(&mut self, spans: &mut Vec<Span>) {
        let range = self.token_start + 1..self.offset;
        if self.is_secret_value() && !range.is_empty() {
            spans.push(Span::new(range, &self.string_content()));
        } else if !self.is_nested
            && let [b'"', content @ .., b'"'] = self.token.as_slice()
            && content.contains(&b'"')
        {
            nested::in_value(self.policy, content, range.start, spans);
        }
        self.state = State::Between;
        self.previous = b'"';
    }

    /// A placeholder is a string, so it takes the place of the whole number.
    fn end_number(&mut self, spans: &mut Vec<Span>) {
        let mut inside = Vec::new();
        if self.token.len() >= known::MIN_LENGTH && self.is_value() {
            self.known.find(&self.token, &mut inside);
        }
        if self.is_secret_value() || !inside.is_empty() {
            spans.push(Span { needs_quotes: true, ..Span::new(self.token_start..self.offset, &self.token) });
        }
        self.state = State::Between;
        self.previous = b'0';
    }

    fn string_content(&self) -> Vec<u8> {
        match serde_json::from_slice::<String>(&self.token) {
            Ok(text) => text.into_bytes(),
            Err(_) => self.token.get(1..).unwrap_or_default().to_vec(),
        }
    }

    /// Whether the token stands where a value does, and not a member's name.
    fn is_value(&self) -> bool {
        match self.containers.last() {
            Some(Container { index: Some(_), .. }) => matches!(self.previous, b'[' | b','),
            Some(_) => self.previous == b':',
            None => false,
        }
    }

    fn is_secret_value(&self) -> bool {
        self.containers.last().is_some_and(|container| container.is_secret) && self.is_value()
    }

    /// Decides whether the member or element that has just begun is a secret.
    fn judge_current(&mut self) {
        let Some((current, parents)) = self.containers.split_last() else { return };
        let follows = |(token, container): (&String, &Container)| match container.index {
            Some(index) => token == "*" || token.parse() == Ok(index),
            None => token == "*" || *token == container.name,
        };
        let is_pointed_at = self.policy.redact.pointers.iter().any(|pointer| {
            pointer.0.len() == self.containers.len() && pointer.0.iter().zip(&self.containers).all(follows)
        });
        let is_secret = parents.last().is_some_and(|parent| parent.is_secret)
            || is_pointed_at
            || is_secret_field(&current.name)
            || self.policy.redact.has_name(&current.name);
        if let Some(current) = self.containers.last_mut() {
            current.is_secret = is_secret;
        }
    }
}
