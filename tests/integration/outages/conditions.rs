//! Errors that are known by a status, a header and a body together, and settings that are refused.

use staleway::Config;

use super::COVERED;
use crate::support::*;

#[test]
fn all_the_parts_of_a_condition_must_hold() {
    let condition = "{ status = 403, header = 'content-type', contains = 'HTML', body_contains = 'wait' }";
    let page = |code, kind, text| status(code).header("Content-Type", kind).body(text);
    for (reply, is_covered) in [
        (page(403, "text/html", "please wait"), true),
        (page(200, "text/html", "please wait"), false),
        (page(403, "text/plain", "please wait"), false),
        (page(403, "text/html", "go away"), false),
        (status(525), true),
        (status(530), true),
    ] {
        let rig = Rig::with(&format!("{COVERED}error_when = {condition}"));
        rig.prime("/", ok("old"));
        rig.advance(11);
        rig.origin.reply(reply);
        assert_eq!(rig.get("/").send().text() == "old", is_covered);
    }
}

#[test]
fn a_conditions_pause_stands_in_for_a_missing_retry_after() {
    let page = ok("").header("Content-Type", "text/html");
    for (reply, seconds) in [(page.clone(), 60), (page.header("Retry-After", 5), 5)] {
        let rig = Rig::with(&format!(
            "{COVERED}error_when = {{ header = 'content-type', contains = 'html', pause = '1m' }}"
        ));
        rig.prime("/", ok("old"));
        rig.advance(11);
        rig.origin.reply(reply);
        rig.get("/other").send();
        rig.origin.reply(ok("new"));
        rig.advance(seconds - 1);
        rig.get("/").send().is(200, "old");
        rig.advance(2);
        rig.get("/").send().is(200, "new");
    }
}

#[test]
fn bad_settings_are_refused_with_their_line() {
    for (keys, cause) in [
        ("replicas = ['HTTP://api.test:80/']", "repeats a URL in `url`"),
        ("fallbacks = ['http://b.test', 'http://b.test']", "repeats a URL in `fallbacks`"),
        ("replicas = 'b.test'", "is not a URL"),
        ("quota_reserve = 20", "from 0 to 1"),
        ("quota_reserve = -0.1", "from 0 to 1"),
        ("error_statuses = [301]", "302, 303 or 307"),
        ("error_when = { header = 'server' }", "need each other"),
        ("error_when = { pause = '1m' }", "a condition is"),
        ("denied_when = { status = 403, pause = '1m' }", "cannot have this"),
        ("routes = [{ path = '/a', timeout = 0 }]", "zero would fail"),
    ] {
        let error =
            Config::from_toml(&format!("[upstreams.api]\nurl = 'http://api.test'\n{keys}")).expect_err(keys);
        let error = error.to_string();
        assert!(error.starts_with("line 3: ") && error.contains(cause), "{keys}: {error}");
    }
}
