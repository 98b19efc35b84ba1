//! The [`Operations`] of a GraphQL document, and [`Documents`], which remembers them by the document's hash.

use std::borrow::Cow;
use std::sync::Arc;

use apollo_parser::cst::Definition;
use apollo_parser::{Lexer, Parser, TokenKind};

const MAX_NESTING: usize = 128;
const MAX_TOKENS: usize = 100_000;

/// The SHA-256 of a document's text, by which a persisted query names it.
pub type DocumentHash = [u8; 32];

/// The documents that the proxy has parsed. It may forget any of them.
pub trait Documents {
    fn get(&self, hash: &DocumentHash) -> Option<Operations>;
    fn insert(&self, hash: DocumentHash, operations: Operations);
}

/// Remembers nothing.
pub struct NoDocuments;

impl Documents for NoDocuments {
    fn get(&self, _: &DocumentHash) -> Option<Operations> {
        None
    }

    fn insert(&self, _: DocumentHash, _: Operations) {}
}

/// Empty for a document that does not parse, or that defines anything but operations and fragments.
#[derive(Clone, Default)]
pub struct Operations(Arc<[Operation]>);

struct Operation {
    name: Option<Box<str>>,
    is_query: bool,
}

pub fn hash(document: &str) -> DocumentHash {
    let digest = ring::digest::digest(&ring::digest::SHA256, document.as_bytes());
    digest.as_ref().try_into().unwrap_or_default()
}

impl Operations {
    pub fn parse(document: &str) -> Self {
        let document = without_descriptions(document);
        let tree = Parser::new(&document).recursion_limit(MAX_NESTING).token_limit(MAX_TOKENS).parse();
        if tree.errors().next().is_some() {
            return Self::default();
        }
        let mut operations = Vec::new();
        for definition in tree.document().definitions() {
            match definition {
                Definition::OperationDefinition(operation) => operations.push(Operation {
                    name: operation.name().map(|name| name.text().as_str().into()),
                    is_query: operation.operation_type().is_none_or(|kind| kind.query_token().is_some()),
                }),
                Definition::FragmentDefinition(_) => {}
                _ => return Self::default(),
            }
        }
        Self(operations.into())
    }

    /// Whether `operation_name` selects at least one operation, and only queries.
    pub fn only_reads(&self, operation_name: Option<&str>) -> bool {
        let wanted = operation_name.filter(|name| !name.is_empty());
        let mut selected =
            self.0.iter().filter(|it| wanted.is_none() || it.name.as_deref() == wanted).peekable();
        selected.peek().is_some() && selected.all(|operation| operation.is_query)
    }

    /// The bytes of memory that it takes.
    pub fn weight(&self) -> usize {
        self.0.iter().map(|it| size_of::<Operation>() + it.name.as_deref().map_or(0, str::len)).sum()
    }
}

/// The parser predates descriptions on operations, fragments and variables (GraphQL, September 2025).
fn without_descriptions(document: &str) -> Cow<'_, str> {
    if !document.contains('"') {
        return document.into();
    }
    let (mut tokens, errors) = Lexer::new(document).with_limit(MAX_TOKENS).lex();
    if !errors.is_empty() {
        return document.into();
    }
    tokens.retain(|token| {
        !matches!(token.kind(), TokenKind::Whitespace | TokenKind::Comment | TokenKind::Comma)
    });
    let mut text = String::with_capacity(document.len());
    let mut previous = None;
    for (index, token) in tokens.iter().enumerate() {
        let is_description = token.kind() == TokenKind::StringValue
            && match tokens.get(index + 1).map(|next| next.kind()) {
                Some(TokenKind::Name) => matches!(previous, None | Some(TokenKind::RCurly)),
                Some(TokenKind::Dollar) => previous != Some(TokenKind::Eq),
                _ => false,
            };
        if !is_description && token.kind() != TokenKind::Eof {
            text.extend([token.data(), " "]);
        }
        previous = Some(token.kind());
    }
    text.into()
}
