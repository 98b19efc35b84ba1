//! `staleway dev --offline`: whatever is kept answers, and nothing is fetched.

use futures_util::future::BoxFuture;
use http::Response;

use super::{Ask, Call, Engine, Origin, Reply};
use crate::model::{Failure, FailureKind, Outcome, Stream};

/// Takes the place of every upstream, so that no path through the engine can open a connection.
pub struct Unplugged;

impl Origin for Unplugged {
    fn fetch<'a>(&'a self, _: Call<'a>) -> BoxFuture<'a, Result<Response<Stream>, Failure>> {
        let failure = Failure::new(FailureKind::Unroutable, "with --offline the upstream is never contacted");
        Box::pin(std::future::ready(Err(failure)))
    }
}

impl Engine {
    /// The request's entry, however old it is and whatever has been written since.
    pub async fn replay(&self, ask: &Ask) -> Option<Reply> {
        let (entry, now) = (self.find_anywhere(ask, &ask.allowance).await?, self.clock.now());
        Some(Reply::of(&entry, Outcome::Replayed { ttl: entry.ttl(now) }, now))
    }
}
