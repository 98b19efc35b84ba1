//! Bad input names its place and its cause, and never a secret.

use super::{SECRET, UPSTREAM, load, with_keys};

#[test]
fn a_bad_key_names_its_line_and_cause() {
    for (keys, cause) in [
        ("tll = '5m'", "did you mean `ttl`?"),
        ("stale-if-error = '5m'", "did you mean `stale_if_error`?"),
        ("swr = '5m'", "did you mean `stale_while_revalidate`?"),
        ("workers = 2", "top of the file"),
        ("memory = 2", "[store]"),
        ("ttl = 5m", "go in quotes"),
        ("ttl = “5m”", "curly quotes"),
        ("```toml", "Markdown fence"),
        ("ttl = -5", "negative"),
        ("ttl = '5M'", "minutes or months"),
        ("ttl = 'soon'", "not a duration"),
        ("ttl = ''", "not a duration"),
        ("ttl = nan", "not a duration"),
        ("ttl = ['5m']", "found a list"),
        ("ttl = '${UNSET}'", "UNSET is not set"),
        ("ttl = '${EMPTY}'", "EMPTY is not set"),
        ("ttl = '${OPEN'", "no closing"),
        ("timeout = 0", "zero"),
        ("pages = { param = 'access_token' }", "`credential_params`"),
        ("pages = { next = '/next' }", "expected { param"),
        ("collections = [{ path = '/u' }]", "names no write"),
        ("collections = [{ path = '/u', item = '/**/u' }]", "needs {id}"),
        ("collections = [{ path = '/u', item = '/{id}/{id}' }]", "twice"),
        ("collections = [{ path = '/u', upsert_on = '/a', remove_on = '/a' }]", "in both"),
        ("cache = 'maybe'", "neither true nor false"),
        ("sharing = 'everone'", "did you mean `everyone`?"),
        ("error_statuses = [200]", "400 to 599"),
        ("ignore_headers = 'x-[a'", "not a glob"),
        ("mount = 'api'", "start with a slash"),
        ("mount = '/api/**'", "no glob"),
        ("mount = '/a/../b'", "plain path"),
        ("host = 'http://a.local'", "not a host"),
        ("headers = { Connection = 'close' }", "cannot be set"),
        ("headers = { A = '1', a = '2' }", "set twice"),
        ("ca_file = 'missing.pem'", "\"missing.pem\" cannot be read"),
        ("ca_file = 'Cargo.toml'", "not a PEM file"),
        ("routes = [{ path = 'a/*' }]", "start with a slash"),
        ("routes = [{ path = [] }]", "matches nothing"),
        ("routes = [{ ttl = 1 }]", "no `path`"),
        ("routes = [{ paths = '/a' }]", "did you mean `path`?"),
        ("routes = [{ path = '/a', connect_timeout = 1 }]", "belongs under [upstreams.NAME]"),
        ("[upstreams.b]\nurl = 'http://b.test'", "`api` and `b` are both mounted at /"),
        ("preset = 'gihtub'", "did you mean `github`?"),
        ("tier = 'statik'\n[tiers.static]", "did you mean `static`?"),
        ("routes = [{ path = '/a', tier = 'x' }]", "define it in a [tiers.NAME]"),
        ("writes = false\npreset = 'slack'", "alone says which calls are reads"),
        ("routes = [{ path = '/a', graphql = false }]\npreset = 'graphql'", "alone says"),
        ("error_when = { json = 'ok', equals = false }", "not a JSON pointer"),
        ("invalidates = '/a/[b'", "not a glob"),
        ("ttl = 1\ncache = false", "contradicts `cache = false`"),
        ("routes = [{ path = '/a', cache = false, stale_if_error = 1 }]", "contradicts `cache = false`"),
        ("methods = 'POST'\nwrites = true", "contradicts `writes = true`"),
        ("negative_ttl = 1\nerror_statuses = [404, 410]", "contradicts `error_statuses`"),
        ("ttl = 1\nadaptive_ttl = { min = 2, max = 3 }", "lies outside"),
        ("adaptive_ttl = { min = 2, max = 3 }", "needs a `ttl`"),
        ("query_only = 'utm_id'\nquery_ignore = 'utm_*'", "in `query_ignore` too"),
        ("ignore_headers = 'X-A'\ncredential_headers = 'x-a'", "in `credential_headers` too"),
        ("warm_headers = { A = '1' }", "no `warm`"),
        ("warm = '/api/chat.postMessage?text=hi'\npreset = 'slack'", "is a write"),
        ("warm = '/a'\ncache = false", "cannot be kept warm"),
        ("[upstreams.b]\npreset = 'graphql'", "knows none"),
        ("[upstreams.b]", "no `url`"),
        ("[upstream.b]", "did you mean `upstreams`?"),
    ] {
        let error = with_keys(keys).unwrap_err().to_string();
        assert!(error.starts_with("line 3: ") && error.contains(cause), "{keys}: {error}");
    }
}

#[test]
fn a_bad_flag_names_itself_and_the_cause() {
    for (key, value, cause) in [
        ("workers", "0", "from 1 to"),
        ("refresh.workers", "0", "from 1 to"),
        ("refresh.wokers", "1", "did you mean `refresh.workers`?"),
        ("store.memory", "lots", "not a size"),
        ("store.memory", "-1", "not a size"),
        ("listen", "65536", "not an address"),
        ("admin.listen", "8080", "same address"),
        ("trusted_proxies", "10.0.0.0/33", "not an IP address"),
        ("url", "api.test", "http:// or https://"),
        ("url", "htps://api.test", "did you mean"),
        ("url", "http://api.test:99999", "port"),
        ("timout", "1", "did you mean `timeout`?"),
    ] {
        let error = load(UPSTREAM, &[(key, value)]).unwrap_err().to_string();
        assert!(error.starts_with(&format!("--set {key}: ")) && error.contains(cause), "{value}: {error}");
    }
    assert!(load("", &[]).unwrap_err().to_string().contains("no upstream"));
}

#[test]
fn errors_hold_no_secret() {
    for (key, value) in [
        ("url", "http://me:hunter2@api.test"),
        ("url", "http://me:hunter2/x@api.test"),
        ("url", "me:hunter2@api.test"),
        ("url", "http://api.test/?key=hunter2"),
        ("url", "${SECRET}"),
        ("ttl", "${SECRET}"),
        ("error_statuses", "500,${SECRET}"),
        ("ca_file", "${SECRET}"),
        ("headers", "Authorization: hunter2"),
        ("headers", "{ 'Authorization: hunter2' = '' }"),
        ("headers.A", "hunter2\nx"),
    ] {
        let error = load(UPSTREAM, &[(key, value)]).unwrap_err();
        assert!(!format!("{error} {error:?}").contains(SECRET), "{error}");
    }
    assert!(!with_keys("headers = { A = hunter2 }").unwrap_err().to_string().contains(SECRET));
}

#[test]
fn debug_output_holds_no_secret() {
    let keys = [("url", "http://api.test/bot${SECRET}"), ("headers", "{ A = 'hunter2', B = '${SECRET}' }")];
    let config = load(UPSTREAM, &keys).unwrap();
    assert_eq!(config.upstreams[0].endpoint.base_path, "/bothunter2");
    let debug = format!("{config:?}");
    assert!(debug.contains("/bot${SECRET}") && !debug.contains(SECRET), "{debug}");
}
