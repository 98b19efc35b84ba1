//! Tokens that rotate: the proxy's own (`auth`), and its clients' (`jwt`).

mod auth;
mod config;
mod jwt;

use std::sync::Arc;

use parking_lot::Mutex;
use wiremock::matchers::any;
use wiremock::{Mock, MockServer, ResponseTemplate};

use crate::support::{Reply, Rig, Seen, block_on, ok, status};

const URLS: usize = 2000;
const ROTATIONS: usize = 24;

/// A token or JWKS endpoint whose answer the test can change.
struct Endpoint {
    server: MockServer,
    answer: Arc<Mutex<ResponseTemplate>>,
    calls: Arc<Mutex<Vec<wiremock::Request>>>,
}

impl Endpoint {
    fn start(first: serde_json::Value) -> Self {
        let answer = Arc::new(Mutex::new(ResponseTemplate::new(200).set_body_json(first)));
        let calls = Arc::new(Mutex::new(Vec::new()));
        let (current, seen) = (answer.clone(), calls.clone());
        let respond = move |request: &wiremock::Request| {
            let answer = current.lock().clone();
            seen.lock().push(request.clone());
            answer
        };
        let server = block_on(async {
            let server = MockServer::builder().start().await;
            Mock::given(any()).respond_with(respond).mount(&server).await;
            server
        });
        Self { server, answer, calls }
    }

    fn answers(&self, json: serde_json::Value) {
        *self.answer.lock() = ResponseTemplate::new(200).set_body_json(json);
    }

    fn fails(&self) {
        *self.answer.lock() = ResponseTemplate::new(503);
    }

    fn calls(&self) -> usize {
        self.calls.lock().len()
    }
}

/// Makes the origin take only the token in the returned cell. Its responses last a minute, and can be revalidated.
fn accept_only(rig: &Rig, first: &str) -> Arc<Mutex<String>> {
    let accepted = Arc::new(Mutex::new(first.to_owned()));
    let token = accepted.clone();
    rig.origin.reply_with(move |seen| {
        if seen.header("authorization") == format!("Bearer {}", token.lock()) {
            resource(seen)
        } else {
            status(401)
        }
    });
    accepted
}

fn resource(seen: &Seen) -> Reply {
    let reply = if is_full_fetch(seen) { ok("data") } else { status(304) };
    reply.cc("private, max-age=60").header("ETag", "\"1\"")
}

fn is_full_fetch(seen: &Seen) -> bool {
    seen.headers.get("if-none-match").is_none()
}

/// Reads every URL, and then a twelfth of them after each rotation. `rotate` gives the clients' next token.
fn each_url_is_fetched_once(rig: &Rig, mut rotate: impl FnMut(usize) -> String) {
    for rotation in 0..=ROTATIONS {
        let token = rotate(rotation);
        for url in (0..URLS).filter(|url| rotation == 0 || url % 12 == rotation % 12) {
            rig.get(&format!("/{url}")).bearer(&token).send().is(200, "data");
        }
    }
    assert_eq!(rig.origin.seen().iter().filter(|seen| is_full_fetch(seen)).count(), URLS);
}
