//! The promises. They are judged by what the origin sent and when, never by what the cache says of it.

use super::client::{EXPIRES_AFTER, EXPIRING, MAX_STALE, NO_CACHE, RANGE};
use super::origin::{Audience, Fate, Resource};
use super::record::{Fetch, Head, Moment, PurgeKind, Purged, Read, Received, Record};
use super::world::{KEEP, MAX_OBJECT};
use crate::model::FetchErrorKind;

/// How long a 429 or a 401 keeps refreshes away, in milliseconds.
const PAUSE: u64 = 2000;

/// Names the first invariant that is broken.
pub fn check(record: &Record) -> Result<(), String> {
    for read in &record.reads {
        let Some(head) = &read.head else { continue };
        let (fetch, resource) = (&record.fetches[head.fetch], &record.resources[read.request.resource]);
        let reply = CacheResponse { record, read, head, fetch, resource };
        let verdicts = [
            ("wrong caller or variant", reply.is_for_its_client()),
            ("another request's error", reply.is_no_strangers_error()),
            ("wrong format", reply.is_in_its_format()),
            ("another secret's response", read.request.secret == reply.fetched_for().request.secret),
            ("served to an expired token", reply.respects_expiry()),
            ("from before a purge", !reply.was_purged()),
            ("outside its windows", reply.is_in_its_windows()),
            ("cut body looks whole", read.body != Some(Received::Wrong)),
        ];
        if let Some((breach, _)) = verdicts.iter().find(|(_, holds)| !holds) {
            return Err(format!("{breach}: {read:?}\nfrom {fetch:?}\nof {resource:?}"));
        }
    }
    for (at, second) in record.fetches.iter().enumerate() {
        if let Some(first) = record.fetches[..at].iter().find(|first| is_duplicate(record, first, second)) {
            return Err(format!("two fetches for one entry: {first:?}\nand {second:?}"));
        }
    }
    let arrived: Vec<_> = record.write_attempts.iter().filter(|attempt| attempt.has_arrived()).collect();
    for (at, second) in arrived.iter().enumerate() {
        if let Some(first) = arrived[..at].iter().find(|first| first.write == second.write) {
            return Err(format!("write sent twice: {first:?}\nand {second:?}"));
        }
    }
    match (&record.stuck[..], record.memory_left) {
        ([], 0) => Ok(()),
        ([], bytes) => Err(format!("memory not returned: {bytes} bytes")),
        (stuck, _) => Err(format!("never ended: {}", stuck.join(", "))),
    }
}

struct CacheResponse<'a> {
    record: &'a Record,
    read: &'a Read,
    head: &'a Head,
    fetch: &'a Fetch,
    resource: &'a Resource,
}

impl CacheResponse<'_> {
    fn is_own(&self) -> bool {
        std::ptr::eq(self.read, &self.record.reads[self.fetch.read])
    }

    fn is_refusal(&self) -> bool {
        matches!(self.fetch.fate, Fate::Status(_))
    }

    /// The read whose request was sent.
    fn fetched_for(&self) -> &Read {
        &self.record.reads[self.fetch.read]
    }

    fn is_public(&self) -> bool {
        self.resource.audience == Audience::Public && self.read.setup.ttl.is_none()
    }

    /// `X-Flavour` might name a tenant, whether or not a success varies on it.
    fn is_no_strangers_error(&self) -> bool {
        !self.is_refusal() || self.read.request.flavour == self.fetched_for().request.flavour
    }

    fn is_in_its_format(&self) -> bool {
        let has_configured_lifetime = self.read.setup.ttl.is_some() && self.resource.max_age.is_none();
        !has_configured_lifetime
            || self.is_refusal()
            || self.read.request.format == self.fetched_for().request.format
    }

    fn respects_expiry(&self) -> bool {
        let has_expired = self.read.request.caller == EXPIRING && self.read.began.ms >= EXPIRES_AFTER * 1000;
        !has_expired || self.is_own() || self.is_public() || self.is_refusal()
    }

    fn is_for_its_client(&self) -> bool {
        let (ours, theirs) = (self.read.request, self.record.reads[self.fetch.read].request);
        let is_for_one =
            self.head.has_cookie || (self.resource.audience == Audience::NoStore && !self.is_refusal());
        ours.resource == theirs.resource
            && (ours.caller == theirs.caller || (self.is_public() && !self.is_refusal()))
            && (ours.flavour == theirs.flavour || !self.resource.varies)
            && (self.is_own() || !is_for_one)
    }

    /// Those that were acknowledged before the request, and came after the fetch began.
    fn purges(&self) -> impl Iterator<Item = &Purged> {
        purges_of(self.record, self.read)
            .filter(|purge| self.fetch.began < purge.from && purge.acknowledged < self.read.began)
    }

    fn was_purged(&self) -> bool {
        self.purges().any(|purge| match purge.kind {
            PurgeKind::Hard | PurgeKind::Write => true,
            PurgeKind::Soft => self.fetch.is_open_at(purge.from),
            PurgeKind::Eviction => false,
        })
    }

    /// Whether the client has waited for `max_wait`, or enough calls have had no answer for a URL to be down.
    fn may_skip_the_upstream(&self) -> bool {
        let reads = self.record.fetches.iter().map(|fetch| (fetch.fate, fetch.began));
        let writes = self.record.write_attempts.iter().map(|attempt| (attempt.fate, attempt.began));
        let unanswered = reads
            .chain(writes)
            .filter(|(fate, began)| matches!(fate, Fate::Fails(_)) && *began < self.head.at);
        unanswered.count() >= 3
            || (self.read.setup.fails_over && self.head.at.ms >= self.read.began.ms + 1000)
    }

    fn is_in_its_windows(&self) -> bool {
        let Self { read, fetch, resource, .. } = *self;
        let Some(response_time) = fetch.ended.filter(|ended| *ended < read.began) else {
            // It was on its way during the request, so it is as new as can be had.
            return true;
        };
        let stated_end = match resource.max_age {
            Some(max_age) => fetch.began.ms + max_age * 1000,
            None => response_time.ms + read.setup.ttl.unwrap_or(0) * 1000,
        };
        let soft_purges = self.purges().filter(|purge| purge.kind == PurgeKind::Soft);
        let fresh_until = soft_purges.map(|purge| purge.from.ms).fold(stated_end, u64::min);
        let within = |seconds: u64| self.head.at.ms < fresh_until + seconds * 1000;

        let (wish, may_be_stale) = (read.request.extra, !resource.forbids_stale());
        let is_tolerated = wish == Some(MAX_STALE) && self.head.at.ms <= fresh_until + 2000;
        let is_usable = within(0) || (may_be_stale && (within(resource.while_revalidating) || is_tolerated));
        let mut faults =
            self.record.fetches.iter().filter(|it| it.fate != Fate::Good && it.began < self.head.at);
        let stands_in = match resource.if_error {
            Some(window) => {
                let is_recent =
                    |fault: &Fetch| fault.ended.is_none_or(|ended| fetch.began.ms <= ended.ms + PAUSE);
                window > 0
                    && within(window)
                    && (read.setup.is_limited || self.may_skip_the_upstream() || faults.any(is_recent))
            }
            None => {
                let is_kept = self.head.at.ms
                    < response_time.ms.max(stated_end + resource.while_revalidating * 1000) + KEEP * 1000;
                let is_silence = |fault: &Fetch| {
                    let is_hang = fault.fate == Fate::Fails(FetchErrorKind::Timeout);
                    !matches!(fault.fate, Fate::Status(_) | Fate::Cut)
                        && (is_hang || fault.is_open_at(read.began))
                };
                is_kept && wish != Some(NO_CACHE) && faults.any(is_silence)
            }
        };
        !self.is_refusal() && ((is_usable && wish != Some(NO_CACHE)) || (may_be_stale && stands_in))
    }
}

fn purges_of<'a>(record: &'a Record, read: &'a Read) -> impl Iterator<Item = &'a Purged> {
    record.purges.iter().filter(|purge| purge.resources.contains(&read.request.resource))
}

/// Whether `second` began while `first` was bringing what it could have shared.
fn is_duplicate(record: &Record, first: &Fetch, second: &Fetch) -> bool {
    let (ours, theirs) = (&record.reads[first.read], &record.reads[second.read]);
    let (resource, is_per_caller) = (&record.resources[ours.request.resource], ours.setup.ttl.is_some());
    let entry = |Read { request, setup, .. }: &Read| {
        let by_caller = is_per_caller || resource.audience != Audience::Public;
        let flavour = (is_per_caller || resource.varies).then_some(request.flavour);
        (request.resource, request.secret, setup.ttl.is_some(), by_caller.then_some(request.caller), flavour)
    };
    let is_allowed = match resource.audience {
        Audience::Public | Audience::VariesOnCredentials => true,
        Audience::Unstated | Audience::Private => is_per_caller && ours.request.caller > 0,
        Audience::NoStore => false,
    };
    let is_shareable =
        is_allowed && resource.max_age > Some(0) && resource.size < MAX_OBJECT && !record.is_cramped;
    let has_expiring_token = ours.request.caller == EXPIRING || theirs.request.caller == EXPIRING;
    if !is_shareable
        || has_expiring_token
        || entry(ours) != entry(theirs)
        || !first.is_open_at(second.began)
        || first.is_head
        || second.is_head
        || first.is_probe
        || second.is_probe
    {
        return false;
    }

    // A range is forwarded by itself, and a response that is arriving is shared only while it is fresh enough.
    let asks = |extra| [ours, theirs].iter().any(|read| read.request.extra == Some(extra));
    let has_expired = first.began.ms + resource.max_age.unwrap_or(0) * 1000 <= second.began.ms;
    let is_arriving = first.answered.is_some_and(|answered| answered < second.began);
    let is_private = ours.request.extra == Some(NO_CACHE);
    if asks(RANGE) || is_private || (is_arriving && (has_expired || asks(NO_CACHE))) {
        return false;
    }

    // A purge forbids joining, and after a fault each caller tries for itself.
    let since: Moment = ours.began.min(theirs.began);
    let is_purged = purges_of(record, ours).any(|it| since < it.acknowledged && it.from < second.began);
    let has_failed = record.fetches.iter().any(|it| {
        let is_same_resource = record.reads[it.read].request.resource == ours.request.resource;
        it.fate != Fate::Good
            && is_same_resource
            && it.is_open_at(since)
            && it.began < first.began.max(second.began)
    });
    !is_purged && !has_failed
}
