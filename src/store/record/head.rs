//! All of an entry but its body.

use http::{HeaderName, HeaderValue, StatusCode};

use super::wire::{Reader, Writer};
use crate::model::{
    CacheKey, Coding, CredentialHash, Entry, Fingerprint, Freshness, Headers, Labels, Negotiation,
    ReadMethod, ResourceId, SoftPurge, StaleUse, Timestamp, Timing, Variant,
};
use crate::rules::key::secrets;

/// A value's place in these is its code.
const CODINGS: [Option<Coding>; 5] =
    [None, Some(Coding::Gzip), Some(Coding::Deflate), Some(Coding::Brotli), Some(Coding::Zstd)];
const STALE_USES: [StaleUse; 3] = [StaleUse::Never, StaleUse::InWindows, StaleUse::OnRequest];
pub const METHODS: [ReadMethod; 3] = [ReadMethod::Get, ReadMethod::Post, ReadMethod::Query];
/// What a `HeaderMap` can hold, with room to spare.
const MAX_HEADERS: usize = 4096;

pub fn code<T: PartialEq>(values: &[T], value: T) -> u8 {
    values.iter().position(|known| *known == value).unwrap_or_default() as u8
}

pub fn encode(entry: &Entry) -> Writer {
    let mut out = Writer::default();
    let timing = &entry.timing;
    let freshness = &entry.freshness;
    out.u64(entry.body_id).raw(&entry.key.0).u64(entry.owner.0);
    out.bytes(entry.resource.upstream.as_bytes()).bytes(entry.resource.url.as_bytes());
    out.u16(entry.status.as_u16()).u8(code(&CODINGS, entry.coding));
    out.u64(timing.request_time.millis())
        .u64(timing.response_time.millis())
        .u64(timing.age_zero.millis())
        .u32(timing.revision);
    out.u64(freshness.fresh_until.millis())
        .u64(freshness.swr_until.millis())
        .u64(freshness.sie_until.millis())
        .u64(freshness.discard_at.millis());
    let flags = [
        freshness.stale_if_unreachable,
        freshness.for_credentials,
        freshness.for_waiters,
        freshness.ttl_from_config,
        freshness.is_error,
    ];
    let flags = flags.iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(*flag));
    out.u8(code(&STALE_USES, freshness.stale_use)).u8(flags).u32(freshness.policy_hash);
    write_soft_purge(&mut out, freshness.soft_purge);
    let variant = entry.labels.variant();
    let names = variant.iter().flat_map(|variant| &variant.names).map(|name| name.as_str().as_bytes());
    let negotiation = variant.and_then(|variant| variant.negotiation.stored_name());
    out.list(names.chain(negotiation.iter().map(|name| name.as_slice())), |out, name| out.bytes(name));
    if let Some(variant) = variant {
        out.raw(&variant.digest).raw(&variant.languages);
    }
    out.list(entry.labels.tags(), |out, tag| out.bytes(tag.as_bytes()));
    out.list(entry.headers.iter(), |out, (name, value)| out.bytes(name.as_ref()).bytes(&value));
    if entry.method != ReadMethod::Get || entry.full_fetch_millis != 0 {
        out.u8(code(&METHODS, entry.method)).u32(entry.full_fetch_millis);
    }
    out
}

/// Whatever follows the known fields is left for later releases.
pub fn decode(mut input: Reader<'_>) -> Option<Entry> {
    let input = &mut input;
    let time = |input: &mut Reader<'_>| input.u64().map(Timestamp::from_millis);
    let name = |input: &mut Reader<'_>| HeaderName::from_bytes(input.bytes()?).ok();
    let body_id = input.u64()?;
    let key = CacheKey(input.array()?);
    let owner = CredentialHash(input.u64()?);
    let upstream = input.text()?.into();
    // Version 0.1 stored secret parameters as they came.
    let stored_url = input.text()?;
    let url = secrets::mask_built_in(stored_url);
    let had_secret = url != stored_url;
    let resource = ResourceId { upstream, url: url.into() };
    let status = StatusCode::from_u16(input.u16()?).ok()?;
    let coding = *CODINGS.get(usize::from(input.u8()?))?;
    let timing = Timing {
        request_time: time(input)?,
        response_time: time(input)?,
        age_zero: time(input)?,
        revision: input.u32()?,
    };
    let [fresh_until, swr_until, sie_until, discard_at] =
        [time(input)?, time(input)?, time(input)?, time(input)?];
    let stale_use = *STALE_USES.get(usize::from(input.u8()?))?;
    let flags = input.u8()?;
    let [stale_if_unreachable, for_credentials, for_waiters, ttl_from_config, is_error] =
        std::array::from_fn(|bit| flags >> bit & 1 == 1);
    let freshness = Freshness {
        fresh_until,
        swr_until,
        sie_until,
        discard_at,
        stale_use,
        stale_if_unreachable,
        for_credentials,
        for_waiters,
        ttl_from_config,
        is_error,
        // Another hash has the deadlines worked out again, this time with no heuristic freshness.
        policy_hash: input.u32()? ^ u32::from(had_secret),
        soft_purge: read_soft_purge(input)?,
    };
    let mut names = input.list(name)?;
    let mut variant = None;
    if let Some(last) = names.last() {
        let negotiation = Negotiation::from_stored_name(last).unwrap_or_default();
        if !negotiation.is_empty() {
            names.pop();
        }
        let digest = input.array()?;
        let languages = input.array()?;
        variant = Some(Variant { names: names.into(), digest, languages, negotiation });
    }
    let tags = input.list(|input| input.text().map(Box::from))?.into();
    let fields = input.list(|input| Some((name(input)?, HeaderValue::from_bytes(input.bytes()?).ok()?)))?;
    let headers = Headers::new(fields.iter().map(|(name, value)| (name, value)));
    // These two are left out where they have their defaults, as they are in every record of version 0.1.
    let method = input.u8().and_then(|code| METHODS.get(usize::from(code)).copied());
    let full_fetch_millis = input.u32().unwrap_or(0);
    let entry = Entry {
        method: method.unwrap_or(ReadMethod::Get),
        full_fetch_millis,
        body_id,
        owner,
        status,
        coding,
        timing,
        freshness,
        labels: Labels::new(variant, Fingerprint::default(), tags),
        headers,
        ..Entry::new(key, resource)
    };
    (fields.len() <= MAX_HEADERS).then_some(entry)
}

pub fn write_soft_purge(out: &mut Writer, soft_purge: Option<SoftPurge>) {
    out.u8(soft_purge.map_or(0, |soft_purge| 1 + u8::from(soft_purge.last_resort)))
        .u64(soft_purge.map_or(0, |soft_purge| soft_purge.at.millis()));
}

/// `None` if the field is damaged, as for every other field.
pub fn read_soft_purge(input: &mut Reader<'_>) -> Option<Option<SoftPurge>> {
    let kind = input.u8()?;
    let at = Timestamp::from_millis(input.u64()?);
    match kind {
        0 => Some(None),
        1 | 2 => Some(Some(SoftPurge { at, last_resort: kind == 2 })),
        _ => None,
    }
}
