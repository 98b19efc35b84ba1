use super::*;

#[track_caller]
fn holds_none(project: &Project, secrets: &[&str]) {
    let everything = format!("{:?}", project.files());
    for secret in secrets {
        assert!(!everything.contains(secret), "{secret} is in {everything}");
    }
}

#[test]
fn a_long_secret_is_replaced_however_it_is_escaped() {
    let project = Project::new();
    project.origin.reply(json(
        r#"{"a":"hush/hush+hush","b":"hush\/hush\u002Bhush","c":"?q=hush%2fhush%2Bhush","n":123456789012345,
            "inner":"{\"x\":\"hush-basic-password\"}","short":"ab"}"#,
    ));
    let record = project.record(&[]);
    let basic = "Basic dXNlcjpodXNoLWJhc2ljLXBhc3N3b3Jk";
    let request =
        record.get("/a?token=ab").header("x-api-key", "hush/hush+hush").header("authorization", basic);
    request.header("cookie", "id=123456789012345").header("staleway-test", "with hush/hush+hush").send();
    record.stop();
    holds_none(&project, &["hush", "12345678901", "dXNl"]);
    mentions(&project.files().into_values().collect::<String>(), &[r#""short": "ab""#, r#""n": "__secret_"#]);
}

#[test]
fn a_value_that_turns_out_to_be_secret_is_taken_back_from_files_and_their_names() {
    let project = Project::new();
    let record = project.record(&[]);
    record.get("/bot/hush-hush-hush/me").header("staleway-test", "first").send();
    eventually("the first recording is written", || project.files().keys().any(|name| name.contains("hush")));
    record.get("/a").bearer("hush-hush-hush").header("staleway-test", "second").send();
    record.stop();
    holds_none(&project, &["hush"]);

    let replay = project.replay(&[]);
    let get = |target| replay.get(target).header("staleway-test", "first");
    misses(get("/bot/c/i/me"), &["the path"]);
    get("/bot/ci/me").send().is(200, "GET /bot/__secret_1__/me");
    misses(get("/bot/another/me"), &["the path"]);
}

#[test]
fn the_configs_secrets_and_redact_keys_work_on_replay_without_the_config() {
    let project = Project::new();
    let config = format!(
        "[upstreams.api]\nurl = '{}/${{HOOK}}'\nttl = '1m'\nredact = 'ssn'\n\
         headers = {{ authorization = 'Bearer ${{KEY}}', x-tenant = 'of ${{TENANT}}' }}\n\
         [[upstreams.api.routes]]\npath = '/people'\nredact = '/cards/*/number'",
        project.origin.url()
    );
    fs::write(project.root.path().join("config.toml"), config).unwrap();
    let reply = r#"{"error":"hush-key-12345 hush-tenant-12345 hush-hook-12345","cards":[{"number":4111,"kind":"visa"}]}"#;
    project.origin.reply(json(reply));
    let variables = [("KEY", "hush-key-12345"), ("TENANT", "hush-tenant-12345"), ("HOOK", "hush-hook-12345")];
    let record = Binary::start(project.command(&["record", "--config", "config.toml"]).envs(variables));
    post_json(&record, "/people?ssn=hush1", r#"{"who":[{"SSN":"hush2"}]}"#).send().is(200, reply);
    project.origin.last().has("authorization", "Bearer hush-key-12345");
    record.stop();
    holds_none(&project, &["hush", "4111", "ttl"]);

    let replay = project.replay(&[]);
    let response = post_json(&replay, "/people?ssn=1", r#"{"who":[{"SSN":"2"}]}"#).bearer("unused").send();
    assert_eq!(response.status(200).json()["cards"][0]["kind"], "visa");
    mentions(
        &project.run(&["replay", "--record-missing", &project.origin.url()]).1,
        &["needs that --config"],
    );
}

#[test]
fn a_replayed_cookie_has_not_expired_and_only_it_is_logged_in() {
    let project = Project::new();
    let login = ok("in").header("set-cookie", "sid=hush; Expires=Thu, 01-Jan-2099 00:00:00 GMT; HttpOnly");
    project.origin.reply(login.header("set-cookie", "old=; Expires=Thu, 01 Jan 1970 00:00:00 GMT"));
    let record = project.record(&[]);
    record.get("/login").send();
    project.origin.reply(ok("ann"));
    record.get("/me").header("cookie", "_ga=1; sid=hush").send();
    record.stop();
    holds_none(&project, &["hush"]);

    let replay = project.replay(&[]);
    let cookies = "sid=__issued_1__; HttpOnly, old=; Expires=Thu, 01 Jan 1970 00:00:00 GMT";
    replay.get("/login").send().has("set-cookie", cookies);
    misses(replay.get("/me").header("cookie", "sid=made-up"), &["`cookie`"]);
    replay.get("/me").header("cookie", "sid=__issued_1__").send().is(200, "ann");
}

#[test]
fn the_proxys_own_token_is_not_written_where_it_is_echoed() {
    let project = Project::new();
    fs::write(project.root.path().join("token"), "hush-hush-hush\n").unwrap();
    project.origin.reply_with(|seen| ok(seen.header("authorization")));
    let record = project.record(&["--set", "auth.bearer_file=token"]);
    record.get("/a").bearer("replaced").send().is(200, "Bearer hush-hush-hush");
    record.stop();
    holds_none(&project, &["hush"]);
    project.replay(&[]).get("/a").bearer("replaced").send().is(200, "Bearer __issued_1__");
}

#[test]
fn a_secret_inside_an_encoded_value_is_replaced_and_replays_with_another() {
    let project = Project::new();
    project.origin.reply(json("{}"));
    let send = |proxy: &Binary, secret: &str| {
        let form = "application/x-www-form-urlencoded";
        for request in [
            post(proxy, "/a", form, format!("payload=%7B%22token%22%3A%22{secret}%22%7D")),
            proxy.get(&format!("/b?next=https%3A%2F%2Fa.test%2F%3Faccess_token%3D{secret}%26x%3D1")),
            post_json(proxy, "/c", format!(r#"{{"arguments":"{{\"password\":\"{secret}\"}}"}}"#)),
        ] {
            request.send().is(200, "{}");
        }
    };
    let record = project.record(&[]);
    send(&record, "hush");
    record.stop();
    holds_none(&project, &["hush"]);
    send(&project.replay(&[]), "other");
}

#[test]
fn a_token_is_found_in_a_mislabelled_form_and_after_any_scheme() {
    let project = Project::new();
    project.origin.reply(ok("access_token=hush&echo=hush-hush-hush\n").header("content-type", "text/html"));
    let record = project.record(&[]);
    record.get("/").header("x-api-key", "Token hush-hush-hush").send();
    record.stop();
    holds_none(&project, &["hush"]);
}

#[test]
fn a_value_with_a_space_that_turns_out_to_be_secret_still_matches() {
    let project = Project::new();
    project.origin.reply(json("{}").header("set-cookie", "display=Alice%20Wonderland"));
    let sign_up = |proxy: &Binary| post_json(proxy, "/", r#"{"name":"Alice Wonderland"}"#).send();
    let record = project.record(&[]);
    sign_up(&record);
    record.stop();
    sign_up(&project.replay(&[])).is(200, "{}");
}
