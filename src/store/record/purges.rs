//! Purges as they stand in the disk's journal and the fleet's log.

use super::head::{read_soft_purge, write_soft_purge};
use super::wire::{Reader, Writer};
use crate::model::{Paths, Purge, Scope};
use crate::rules::key::secrets;

pub fn encode(purges: &[Purge]) -> Vec<u8> {
    let mut frames = Writer::default();
    for purge in purges {
        let (kind, text, extras) = match &purge.scope {
            Scope::Url(url) => (0, url, &[][..]),
            Scope::Prefix(prefix) => (1, prefix, &[][..]),
            Scope::Tag(tag) => (2, tag, &[][..]),
            Scope::Paths { mount, paths } => (3, mount, paths.globs()),
        };
        let mut out = Writer::default();
        out.bytes(purge.upstream.as_deref().unwrap_or_default().as_bytes()).u8(kind).bytes(text.as_bytes());
        out.list(extras, |out, extra| out.bytes(extra.as_bytes()));
        write_soft_purge(&mut out, purge.soft_purge);
        frames.bytes(&out.seal());
    }
    frames.into_bytes()
}

/// What cannot be read could have been a purge of anything, and so comes back as one of everything.
pub fn decode(bytes: &[u8]) -> Vec<Purge> {
    let mut frames = Reader::new(bytes);
    let mut purges = Vec::new();
    while !frames.is_empty() {
        match frames.bytes().and_then(Reader::unseal).and_then(decode_one) {
            Some(purge) => purges.push(purge),
            None => return vec![Purge::everything()],
        }
    }
    purges
}

fn decode_one(mut input: Reader<'_>) -> Option<Purge> {
    let upstream = Some(input.text()?).filter(|name| !name.is_empty()).map(Into::into);
    let kind = input.u8()?;
    let text = input.text()?;
    let extras = input.list(Reader::text)?;
    let scope = match kind {
        // Version 0.1 wrote secret parameters as they came.
        0 => Scope::Url(secrets::mask_built_in(text).into()),
        1 => Scope::Prefix(secrets::mask_built_in(text).into()),
        2 => Scope::Tag(text.into()),
        3 => Scope::Paths { mount: text.into(), paths: Paths::new(extras).ok()? },
        _ => return None,
    };
    Some(Purge { upstream, scope, soft_purge: read_soft_purge(&mut input)? })
}
