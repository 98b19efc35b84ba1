use super::*;
use crate::http::header_map as headers;
use crate::model::Timestamp;

const NOW: Timestamp = Timestamp::from_millis(784_111_777_000);
const ALICE: CredentialHash = CredentialHash(1);

fn admit(
    config: &str,
    caller: CredentialHash,
    status: u16,
    fields: &[(&str, &str)],
) -> Result<Freshness, NoCacheReason> {
    let policy = Policy::from_toml(config);
    let status = StatusCode::from_u16(status).unwrap();
    let timing = Timing { request_time: NOW, response_time: NOW, age_zero: NOW, revision: 0 };
    let is_error = policy.error_statuses.contains(&status);
    StorabilityCheck {
        policy: &policy,
        caller,
        has_secret: false,
        status,
        headers: &headers(fields),
        timing,
        is_error,
    }
    .evaluate()
}

/// Seconds of freshness, stale-while-revalidate and stale-if-error.
fn spans(config: &str, status: u16, cache_control: &str) -> Result<[u64; 3], NoCacheReason> {
    let freshness = admit(config, CredentialHash::ANONYMOUS, status, &[("cache-control", cache_control)])?;
    let after_fresh = |end: Timestamp| end.since(freshness.fresh_until).as_secs();
    Ok([
        freshness.fresh_until.since(NOW).as_secs(),
        after_fresh(freshness.swr_until),
        after_fresh(freshness.sie_until),
    ])
}

const CONFIGURED: &str = "ttl = 10\nstale_while_revalidate = 20\nstale_if_error = 30\n";

#[test]
fn the_config_fills_in_what_the_response_leaves_out() {
    assert_eq!(spans(CONFIGURED, 200, ""), Ok([10, 20, 30]));
    assert_eq!(spans(CONFIGURED, 200, "max-age=1, stale-if-error=3"), Ok([1, 20, 3]));
    assert_eq!(spans(CONFIGURED, 200, "s-maxage=1"), Ok([1, 20, 30]));
    assert_eq!(spans(CONFIGURED, 200, "max-age=1, proxy-revalidate"), Ok([1, 0, 0]));
    assert_eq!(spans(CONFIGURED, 200, "no-store"), Err(NoCacheReason::NoStore));
    assert_eq!(spans(CONFIGURED, 200, "no-cache"), Err(NoCacheReason::NoFreshness));
}

#[test]
fn override_origin_wins_for_successes_alone() {
    let config = format!("{CONFIGURED}override_origin = true");
    assert_eq!(spans(&config, 200, "no-store, no-cache, must-revalidate, max-age=1"), Ok([10, 20, 30]));
    assert_eq!(spans(&config, 404, "no-store"), Err(NoCacheReason::NoStore));
    assert_eq!(spans(&config, 404, ""), Err(NoCacheReason::NoFreshness));
    assert_eq!(spans(&config, 302, ""), Err(NoCacheReason::Status));
}

#[test]
fn an_error_is_stored_only_with_explicit_freshness_and_never_served_stale() {
    assert_eq!(spans(CONFIGURED, 503, "max-age=5"), Ok([5, 0, 0]));
    assert_eq!(spans(CONFIGURED, 503, "public"), Err(NoCacheReason::Error));
}

#[test]
fn must_understand_lifts_no_store_for_known_statuses() {
    assert_eq!(spans("", 200, "max-age=5, no-store, must-understand"), Ok([5, 0, 0]));
    assert_eq!(spans("", 599, "max-age=5, no-store, must-understand"), Err(NoCacheReason::Status));
}

#[test]
fn heuristic_freshness_is_a_tenth_and_at_most_a_day() {
    let fresh_for = |modified| {
        let freshness = admit("", CredentialHash::ANONYMOUS, 200, &[("last-modified", modified)]).unwrap();
        freshness.fresh_until.since(NOW).as_secs()
    };
    assert_eq!(fresh_for("Sun, 06 Nov 1994 07:49:37 GMT"), 360);
    assert_eq!(fresh_for("Thu, 01 Jan 1970 00:00:00 GMT"), 86_400);
}

#[test]
fn credentials_need_the_origins_leave_or_a_key_of_their_own() {
    let stored = |config, caller, cache_control| {
        admit(config, caller, 200, &[("cache-control", cache_control)]).map(drop)
    };
    assert_eq!(stored("", ALICE, "max-age=5, max-age=6"), Err(NoCacheReason::Credentials));
    assert_eq!(stored("", ALICE, "max-age=5, public"), Ok(()));
    assert_eq!(stored("", ALICE, "max-age=5, public, Private"), Err(NoCacheReason::Private));
    assert_eq!(stored("ttl = 5", ALICE, "private"), Ok(()));
    assert_eq!(
        stored("ttl = 5\noverride_origin = true", CredentialHash::ANONYMOUS, "private"),
        Err(NoCacheReason::Private)
    );
}

#[test]
fn a_cookie_keeps_a_configured_ttl_from_anonymous_callers() {
    let stored = |fields| admit("ttl = 5", CredentialHash::ANONYMOUS, 200, fields).map(drop);
    assert_eq!(stored(&[("set-cookie", "session=1")]), Err(NoCacheReason::SetCookie));
    assert_eq!(stored(&[("set-cookie", "__cf_bm=1; Path=/")]), Ok(()));
    assert_eq!(stored(&[("set-cookie", "session=1"), ("cache-control", "max-age=5")]), Ok(()));
}
