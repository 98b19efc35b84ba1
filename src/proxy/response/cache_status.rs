//! The `Cache-Status` header (RFC 9211).
//!
//! [`add`] describes a request's `Outcome` in a `Line`, and appends that to the response.

use std::cell::RefCell;

use http::header::Entry;
use http::{HeaderValue, Response, StatusCode};
use smallvec::SmallVec;

use crate::model::{CACHE_STATUS, ForwardReason, NoCacheReason, Outcome};

/// Our member goes last, after those of caches nearer the origin, and into an empty line if there is one.
pub fn add<B>(response: &mut Response<B>, outcome: Outcome) {
    thread_local! {
        /// The last value, which the next response can usually reuse.
        static LAST: RefCell<Option<((Outcome, StatusCode), HeaderValue)>> = const { RefCell::new(None) };
    }
    let facts = (outcome, response.status());
    let value = LAST.with_borrow_mut(|last| {
        if last.as_ref().is_none_or(|(known, _)| *known != facts) {
            *last = HeaderValue::from_bytes(&describe(facts.0, facts.1).0).ok().map(|value| (facts, value));
        }
        last.as_ref().map(|(_, value)| value.clone())
    });
    let Some(value) = value else { return };
    match response.headers_mut().entry(CACHE_STATUS) {
        Entry::Vacant(vacant) => {
            vacant.insert(value);
        }
        Entry::Occupied(mut lines) => match lines.iter_mut().last().filter(|last| last.is_empty()) {
            Some(last) => *last = value,
            None => lines.append(value),
        },
    }
}

fn describe(outcome: Outcome, status: StatusCode) -> Line {
    let mut line = Line::default();
    line.text("staleway");
    match outcome {
        Outcome::Fresh { ttl } | Outcome::Replayed { ttl: ttl @ 1.. } => line.text("; hit").ttl(ttl),
        Outcome::StaleWhileRevalidate { ttl } => line.text("; hit").ttl(ttl).detail("stale-while-revalidate"),
        Outcome::StaleOnRequest { ttl } => line.text("; hit").ttl(ttl).detail("max-stale"),
        Outcome::Replayed { ttl } => line.text("; hit").ttl(ttl).detail("offline"),
        Outcome::StaleIfError { ttl, upstream_status } => {
            line.stale(ttl, upstream_status).detail("stale-if-error")
        }
        Outcome::StaleAfterMaxWait { ttl } => line.stale(ttl, None).detail("max-wait"),
        Outcome::Revalidated { why, upstream_status, collapsed } => {
            line.forward(why, Some(upstream_status)).flag("; collapsed", collapsed)
        }
        Outcome::Fetched { why, upstream_status, stored, collapsed } => {
            let shown =
                Some(upstream_status).filter(|upstream| *upstream != status || why == ForwardReason::Stale);
            line.forward(why, shown).flag("; stored", stored.is_ok()).flag("; collapsed", collapsed);
            line.reason(stored.err())
        }
        Outcome::Forwarded { why, reason } => line.forward(why, None).reason(reason),
        Outcome::Failed { why } => line.forward(why, None).detail("error"),
        Outcome::Local => &mut line,
    };
    line
}

#[derive(Default)]
struct Line(SmallVec<[u8; 96]>);

impl Line {
    fn text(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    fn flag(&mut self, text: &str, is_set: bool) -> &mut Self {
        if is_set { self.text(text) } else { self }
    }

    fn ttl(&mut self, seconds: i64) -> &mut Self {
        self.text("; ttl=").text(itoa::Buffer::new().format(seconds))
    }

    fn detail(&mut self, detail: &str) -> &mut Self {
        self.text("; detail=").text(detail)
    }

    fn reason(&mut self, reason: Option<NoCacheReason>) -> &mut Self {
        match reason {
            Some(reason) => self.detail(reason.name()),
            None => self,
        }
    }

    /// A stored response that stands in for the one that was asked of the upstream.
    fn stale(&mut self, ttl: i64, status: Option<StatusCode>) -> &mut Self {
        self.forward(if ttl > 0 { ForwardReason::Request } else { ForwardReason::Stale }, status).ttl(ttl)
    }

    fn forward(&mut self, why: ForwardReason, status: Option<StatusCode>) -> &mut Self {
        self.text("; fwd=").text(why.name());
        if let Some(status) = status {
            self.text("; fwd-status=").text(status.as_str());
        }
        self
    }
}
