//! A [`TokenSource`] holds the proxy's own current [`Token`] for one upstream. Its `Renewal` job replaces that ahead
//! of its expiry, when its file changes, and after the upstream has refused it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use http::HeaderValue;

use super::grant::{self, Grant};
use super::keeper::{Job, Keeper};
use crate::model::{Clock, FetchError, FetchErrorKind, Timestamp};
use crate::policy::{Auth, AuthMethod, Upstream};

/// The share of its lifetime at which a token is renewed.
const RENEW_AT: f64 = 0.7;
/// The wait after a failed attempt doubles between these two.
const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(16);
/// An upstream that refuses every token costs one token request in this time.
const REFUSAL_PAUSE: Duration = Duration::from_secs(30);

pub struct Token {
    pub header: HeaderValue,
    obtained: Timestamp,
    renew_at: Timestamp,
    expires: Timestamp,
    /// It replaced a refused token, and the upstream has not accepted it yet.
    is_unproven: AtomicBool,
}

pub struct TokenSource {
    state: Arc<TokenState>,
    keeper: Keeper<Renewal>,
}

struct TokenState {
    clock: Arc<dyn Clock>,
    token: ArcSwapOption<Token>,
    /// Why the last attempt failed, if it did.
    failure: ArcSwapOption<String>,
}

impl Token {
    pub fn note_accepted(&self) {
        self.is_unproven.store(false, Relaxed);
    }
}

impl TokenSource {
    pub fn start(upstream: &Arc<Upstream>, auth: &Auth, clock: &Arc<dyn Clock>) -> Self {
        let state =
            TokenState { clock: Arc::clone(clock), token: Default::default(), failure: Default::default() };
        let state = Arc::new(state);
        let renewal = Renewal {
            state: Arc::clone(&state),
            upstream: Arc::clone(upstream),
            method: auth.method.clone(),
            retry_at: Timestamp::default(),
            backoff: MIN_BACKOFF,
        };
        Self { state, keeper: Keeper::start(renewal) }
    }

    /// It waits only if there is none.
    pub async fn valid_token(&self, max_wait: Duration) -> Result<Arc<Token>, FetchError> {
        if let Some(token) = self.state.valid_token() {
            return Ok(token);
        }
        self.keeper.ask(Demand::NoToken, max_wait).await;
        self.state.valid_token().ok_or_else(|| self.no_token())
    }

    /// A token other than `refused`. `None` if renewing would not help, and an error if it failed.
    pub async fn renew_after_refusal(
        &self,
        refused: &Arc<Token>,
        max_wait: Duration,
    ) -> Result<Option<Arc<Token>>, FetchError> {
        let has_run = self.keeper.ask(Demand::Refused(Arc::clone(refused)), max_wait).await;
        match self.state.valid_token() {
            Some(token) if !Arc::ptr_eq(&token, refused) => Ok(Some(token)),
            Some(_) if has_run && self.state.failure.load().is_none() => Ok(None),
            _ => Err(self.no_token()),
        }
    }

    /// It counts as a failed connection, since the upstream has done nothing.
    fn no_token(&self) -> FetchError {
        let failure = self.state.failure.load();
        let cause = failure.as_deref().map_or("the token endpoint has not answered yet", String::as_str);
        FetchError::new(FetchErrorKind::Refused, format!("there is no valid token for the upstream: {cause}"))
    }
}

impl TokenState {
    fn valid_token(&self) -> Option<Arc<Token>> {
        self.token.load_full().filter(|token| self.clock.now() < token.expires)
    }
}

enum Demand {
    NoToken,
    Refused(Arc<Token>),
}

struct Renewal {
    state: Arc<TokenState>,
    upstream: Arc<Upstream>,
    method: AuthMethod,
    retry_at: Timestamp,
    backoff: Duration,
}

impl Job for Renewal {
    type Demand = Demand;

    async fn run(&mut self, demand: Option<Demand>) {
        let now = self.state.clock.now();
        let current = self.state.token.load_full();
        let is_refused = match (&demand, &current) {
            (Some(Demand::Refused(refused)), Some(current)) if Arc::ptr_eq(refused, current) => {
                !current.is_unproven.load(Relaxed) || now.since(current.obtained) >= REFUSAL_PAUSE
            }
            _ => false,
        };
        let is_due = is_refused || current.as_ref().is_none_or(|token| now >= token.renew_at);
        // A file is read every time. Its times would not show a swapped symlink.
        let is_file = matches!(self.method, AuthMethod::BearerFile(_));
        if !is_file && (!is_due || now < self.retry_at) {
            return;
        }
        match grant::obtain(&self.upstream, &self.method, self.state.clock.wall()).await {
            Ok(Grant { header, lifetime }) => {
                if !is_file || current.is_none_or(|token| token.header != header) {
                    let renew_at = now + lifetime.mul_f64(RENEW_AT);
                    let is_unproven = is_refused.into();
                    let token =
                        Token { header, obtained: now, renew_at, expires: now + lifetime, is_unproven };
                    self.state.token.store(Some(Arc::new(token)));
                }
                self.state.failure.store(None);
                self.backoff = MIN_BACKOFF;
            }
            Err(cause) => self.note_failure(cause),
        }
    }

    fn is_failing(&self) -> bool {
        self.state.failure.load().is_some()
    }
}

impl Renewal {
    fn note_failure(&mut self, cause: String) {
        if self.state.failure.load().as_deref() != Some(&cause) {
            tracing::warn!(upstream = &*self.upstream.name, "cannot renew the token: {cause}");
        }
        self.state.failure.store(Some(Arc::new(cause)));
        self.retry_at = self.state.clock.now() + self.backoff;
        self.backoff = MAX_BACKOFF.min(self.backoff * 2);
    }
}
