//! Properties of the stored record and journal formats.

use bytes::Bytes;
use http::{StatusCode, header};

use super::choices::{Choices, header_map};
use crate::model::{
    CacheKey, Coding, CredentialHash, Entry, Freshness, Headers, Labels, Paths, Purge, ResourceId, Scope,
    SoftPurge, StaleUse, StoredBody, Timestamp, Timing, Variant,
};
use crate::store::record;
use crate::store::record::{Prefix, purges};

const WORDS: &[&str] = &["/", "a", "é", "?", "\0", "*", "{", "["];

pub fn records(choices: &mut Choices<'_>) {
    let encode = |entry: &Entry| record::encode(entry).expect("a body in memory").concat();
    let decode = |bytes: &[u8]| {
        let prefix = Prefix::read(bytes).ok()?;
        Some(Entry {
            content: StoredBody::Contiguous(prefix.read_body(bytes).ok()?.into_owned().into()),
            ..prefix.read_head(bytes).ok()?
        })
    };
    let flipped = choices.number() as usize;
    let bit = choices.below(8);
    let cut = choices.number() as usize;
    let overwritten = choices.number() as usize;
    let with = choices.byte();
    let entry = entry(choices);
    let bytes = encode(&entry);
    assert_eq!(format!("{:?}", decode(&bytes)), format!("{:?}", Some(&entry)));
    assert!(decode(&bytes[..cut % bytes.len()]).is_none(), "a cut record was read");
    let mut damaged = bytes.clone();
    damaged[flipped % bytes.len()] ^= 1 << bit;
    assert!(decode(&damaged).is_none(), "a flipped bit went unnoticed");

    // Under a right checksum, as a later release or a faulty one might write it.
    let mut forged = bytes;
    forge(&mut forged[Prefix::of(&entry).head_start() as usize + 4..], overwritten, with);
    if let Some(read) = decode(&forged) {
        assert_eq!(read.headers.to_map().len(), read.headers.iter().count());
        assert_eq!(format!("{:?}", decode(&encode(&read))), format!("{:?}", Some(&read)));
    }
}

pub fn journal(choices: &mut Choices<'_>) {
    let at = choices.number() as usize;
    let bit = choices.below(8);
    let with = choices.byte();
    let written = [vec![purge(choices)], choices.several(3, purge)].concat();
    let mut bytes = purges::encode(&written);
    assert_eq!(purges::decode(&bytes), written);

    let at = at % bytes.len();
    let everything = [Purge::everything()];
    let before_cut = purges::decode(&bytes[..at]);
    assert!(before_cut == everything || purges::encode(&before_cut) == bytes[..at]);
    bytes[at] ^= 1 << bit;
    assert_eq!(purges::decode(&bytes), everything, "damage lost a purge");

    let mut forged = purges::encode(&written[..1]);
    forge(&mut forged[4..], at, with);
    assert_eq!(purges::decode(&forged).len(), 1);
}

/// Changes one byte of a sealed stretch, and seals it again.
fn forge(sealed: &mut [u8], at: usize, with: u8) {
    let (bytes, sum) = sealed.split_last_chunk_mut().expect("a checksum");
    bytes[at % bytes.len()] = with;
    *sum = crc32fast::hash(bytes).to_le_bytes();
}

fn time(choices: &mut Choices<'_>) -> Timestamp {
    Timestamp::from_millis(choices.number())
}

fn soft_purge(choices: &mut Choices<'_>) -> Option<SoftPurge> {
    choices.flip().then(|| SoftPurge { at: time(choices), last_resort: choices.flip() })
}

fn purge(choices: &mut Choices<'_>) -> Purge {
    let text = choices.text(4, WORDS);
    let scope = match choices.below(4) {
        0 => Scope::Url(text.into()),
        1 => Scope::Prefix(text.into()),
        2 => Scope::Tag(text.into()),
        _ => Scope::Paths { mount: "/m".into(), paths: Paths::new([&*text]).unwrap_or_default() },
    };
    Purge { upstream: choices.flip().then(|| "api".into()), scope, soft_purge: soft_purge(choices) }
}

fn entry(choices: &mut Choices<'_>) -> Entry {
    let resource = ResourceId { upstream: choices.text(2, WORDS).into(), url: choices.text(4, WORDS).into() };
    let fields = [("etag", choices.bytes(3, WORDS)), ("x-a", choices.bytes(3, WORDS)), ("x-a", Vec::new())];
    let fields = fields.each_ref().map(|(name, value)| (*name, &value[..]));
    let variant = Variant {
        names: [header::ACCEPT].into(),
        digest: [choices.byte(); 16],
        languages: [7; 16],
        negotiation: crate::model::Negotiation {
            accept: crate::model::Preference(choices.byte().into()),
            ..Default::default()
        },
    };
    let variant = choices.flip().then_some(variant);
    let tags = choices.several(2, |choices| choices.text(2, WORDS).into());
    Entry {
        labels: Labels::new(variant, [].into(), tags.into()),
        owner: CredentialHash(choices.number()),
        status: StatusCode::from_u16(100 + (choices.number() % 900) as u16).expect("a status"),
        headers: Headers::new(&header_map(&fields[..choices.below(4)])),
        coding: choices.pick(&[
            None,
            Some(Coding::Gzip),
            Some(Coding::Deflate),
            Some(Coding::Brotli),
            Some(Coding::Zstd),
        ]),
        content: StoredBody::Contiguous(Bytes::from(choices.bytes(8, WORDS))),
        body_id: choices.number(),
        timing: Timing {
            request_time: time(choices),
            response_time: time(choices),
            age_zero: time(choices),
            revision: choices.number() as u32,
        },
        freshness: Freshness {
            fresh_until: time(choices),
            swr_until: time(choices),
            sie_until: time(choices),
            discard_at: time(choices),
            stale_use: choices.pick(&[StaleUse::Never, StaleUse::InWindows, StaleUse::OnRequest]),
            stale_if_unreachable: choices.flip(),
            for_credentials: choices.flip(),
            for_waiters: choices.flip(),
            ttl_from_config: choices.flip(),
            is_error: choices.flip(),
            policy_hash: choices.number() as u32,
            soft_purge: soft_purge(choices),
        },
        ..Entry::new(CacheKey([choices.byte(); 32]), resource)
    }
}
