use staleway::Config;

#[test]
fn bad_credentials_and_body_keys_are_refused_with_their_line() {
    let directory = tempfile::tempdir().unwrap();
    for (name, content) in
        [("token", "t0ken\n"), ("empty", "\n"), ("jwks", r#"{"keys":[{"kty":"oct","k":"AA"}]}"#)]
    {
        std::fs::write(directory.path().join(name), content).unwrap();
    }
    let jwt = "jwt = { secret = 't0ken', issuer = 'i', audience = 'a' }";
    for (keys, words) in [
        ("auth.bearer_file = 'missing'", "cannot be read"),
        ("auth.bearer_file = 'empty'", "does not hold a token"),
        ("auth = { name = 'bot' }", "exactly one of"),
        ("auth.bearer_file = 'token'\n[store.redis]\nurl = 'redis://127.0.0.1'", "needs a `name`"),
        ("auth.bearer_file = 'token'\nheaders.Authorization = 't0ken'", "so does `headers`"),
        ("auth.oauth2 = { token_url = 'id', client_id = 'a', client_secret = 't0ken' }", "https:// URL"),
        ("auth.github_app = { app_id = 1, installation_id = 2, private_key = 'token' }", "RSA private key"),
        ("jwt = { jwks_file = 'jwks', issuer = 'i', audience = 'a' }", "no usable key"),
        ("jwt = { secret = 't0ken', issuer = 'i' }", "needs `audience`"),
        (&jwt.replace(" }", ", ignore_claims = ['sub'] }"), "cannot be ignored"),
        (&format!("{jwt}\nauth.bearer_file = 'token'"), "does not authenticate"),
        (&format!("{jwt}\nheaders.authorization = 't0ken'"), "does not authenticate"),
        (&format!("routes = [{{ path = '/a', sharing = 'everyone' }}]\n{jwt}"), "contradicts `jwt`"),
        ("body_ignore = ['a/b']", "not a JSON pointer"),
        ("body_only = ['/a~2']", "not a JSON pointer"),
        ("query_round = { time = '0s' }", "not a step"),
        ("warm = [{ path = '/a', body = 'q=1' }]", "no POST in its `methods`"),
        ("warm = [{ path = '/', body = '{\"query\":\"mutation{a}\"}' }]\ngraphql = true", "is a write"),
    ] {
        let file = directory.path().join("staleway.toml");
        std::fs::write(&file, format!("[upstreams.api]\nurl = 'http://127.0.0.1:1'\n{keys}")).unwrap();
        let error = Config::load(&file).unwrap_err().to_string();
        assert!(error.contains("staleway.toml:3") && error.contains(words), "{keys}: {error}");
        assert!(!error.contains("t0ken"), "{error}");
    }
}
