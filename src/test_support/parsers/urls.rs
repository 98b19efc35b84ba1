//! Properties of link rewriting, path normalization and page cursors.

use std::sync::{Arc, LazyLock};

use http::Method;
use percent_encoding::percent_decode_str;
use url::Url;

use super::choices::{Choices, header_map};
use super::upstream;
use crate::http::paths;
use crate::policy::Upstream;
use crate::rules::key::cache_key::RequestView;
use crate::rules::links;
use crate::rules::lists::pages;

const OF_PATHS: &[&str] = &["/", "/", "a", ".", "..", "%2e", "%2F", "%5c", "\\", ";", "%", "%61", "é", "\t"];

pub fn links(choices: &mut Choices<'_>) {
    static AT_ROOT: LazyLock<Arc<Upstream>> = LazyLock::new(|| upstream(""));
    let noise = choices.bytes(12, &["<", ">", "/a", ";", "rel=", "next", "\"", "\\", ",", " ", "é"]);
    let original = header_map(&[("link", &noise)]);
    let mut changed = original.clone();
    links::change_all(&mut changed, str::to_owned);
    assert_eq!(changed, original);
    let line = String::from_utf8_lossy(&noise);
    assert!(links::related(&line, "next").is_none_or(|url| line.contains(&format!("<{url}>"))));

    let kinds = [
        ("; rel=next", true),
        (r#";title="a, <b>; rel=next";rel=last"#, false),
        (r#" ; x="\""; REL="first Next""#, true),
        ("; rel=prev; rel=next", false),
        ("", false),
    ];
    let listed = choices.several(4, |choices| choices.pick(&kinds));
    let line: Vec<_> = listed.iter().enumerate().map(|(at, (rest, _))| format!("</{at},;>{rest}")).collect();
    let next = listed.iter().position(|(_, is_next)| *is_next).map(|at| format!("/{at},;"));
    assert_eq!(links::related(&line.join(", "), "next"), next.as_deref(), "{line:?}");

    let start = choices.pick(&["/v1/", "https://api.test/v1/", "//API.test:443/v1", "https://api.test", ""]);
    let mut reference = format!("{start}{}", choices.text(6, &[OF_PATHS, &["@", "?", "#", ":"]].concat()));
    reference.retain(|letter| !letter.is_ascii_control() || letter == '\t');
    let host = |base, link: &str| Some(Url::parse(base).ok()?.join(link).ok()?.host_str()?.to_owned());
    let is_upstreams = host("https://api.test/v1/a", &reference).as_deref() == Some("api.test");
    assert!(is_upstreams || links::resolve(&AT_ROOT, "/a", None, &reference).is_none(), "{reference:?}");
    if let Some(rewritten) = links::towards_proxy(&AT_ROOT, choices.pick(&["", "http://proxy"]), &reference) {
        let reached = host("http://proxy/a", &rewritten);
        let stays = matches!(reached.as_deref(), Some("proxy" | "api.test"));
        assert!(stays || !is_upstreams, "{reference:?} became {rewritten:?}, which leads to {reached:?}");
    }
}

pub fn paths(choices: &mut Choices<'_>) {
    let text = format!("/{}", choices.text(12, OF_PATHS));
    let Some(path) = paths::read(&text) else { return };
    let decoded = percent_decode_str(&path.sent).decode_utf8_lossy();
    let climbs = decoded.split(['/', '\\']).any(|segment| segment.split(';').next() == Some(".."));
    assert!(path.sent.starts_with('/') && !climbs, "{text:?} is sent as {:?}", path.sent);
    assert_eq!(paths::read(&path.sent).as_ref(), Some(&path), "{text:?}");
    assert_eq!(path.sent.matches('/').count(), path.normal.matches('/').count());
    if let Some(rest) = paths::below(&path.normal, "/a").filter(|rest| !rest.starts_with('?')) {
        assert_eq!(paths::normalise(paths::skip_mount(&path.sent, "/a")), rest, "{text:?}");
    }
}

pub fn pages(choices: &mut Choices<'_>) {
    static PAGED: LazyLock<Arc<Upstream>> = LazyLock::new(|| upstream("pages = { param = 'cursor' }"));
    let policy = &*PAGED.policy;
    let is_form = choices.flip();
    let config = policy.pages.as_ref().expect("a paged route");
    let form = header_map(&[("content-type", b"application/x-www-form-urlencoded")]);
    let method = if is_form { Method::POST } else { Method::GET };
    let request =
        RequestView { policy, method: &method, target: "", headers: &form, body: &[], parsed: None };
    let resource = |pairs: &[&str]| match is_form {
        true => ("/list".to_owned(), pairs.join("&").into_bytes()),
        false => (format!("/list?{}", pairs.join("&")), Vec::new()),
    };
    let key = |(target, body): &(String, Vec<u8>)| RequestView { target, body, ..request }.key();

    let mut pairs = choices.several(3, |choices| choices.pick(&["limit=5", "q=a+b", "token=t", "cursors=1"]));
    let first = resource(&pairs);
    let words = ["a", "+", " ", "&", "=", "%", ";", "#", "é"];
    let [ours, theirs] = [(); 2].map(|()| [b"c", &choices.bytes(3, &words)[..]].concat());
    let walk = |cursor| {
        pages::request_for_page(&RequestView { target: &first.0, body: &first.1, ..request }, config, cursor)
    };
    assert_ne!(key(&walk(&ours)), key(&first));
    assert_eq!(key(&walk(&ours)) == key(&walk(&theirs)), ours == theirs);

    let escaped: String = ours.iter().map(|byte| format!("%{byte:02x}")).collect();
    let own_spelling = format!("cursor={escaped}");
    pairs.insert(choices.below(pairs.len() + 1), &own_spelling);
    assert_eq!(key(&resource(&pairs)), key(&walk(&ours)), "a client would miss the page at {pairs:?}");
    assert_eq!(
        pages::cursor_in_link(config, &format!("/list?{}#top", pairs.join("&"))).as_ref(),
        Some(&ours)
    );

    let noise = choices.text(10, &["cursor", "=", "&", "?", ";", "%", "a", "#"]);
    assert!(pages::split_target(policy, &noise).rest.len() <= noise.len());
}
