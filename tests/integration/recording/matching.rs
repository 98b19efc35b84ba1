use super::*;

#[test]
fn repeats_get_their_responses_in_order_and_then_the_last_again() {
    let project = Project::counting();
    let record = project.record(&[]);
    for target in ["/a", "/b", "/a"] {
        record.get(target).send();
    }
    mentions(&record.stop(), &["3 recorded, 0 replayed, 0 missed, 0 unused"]);
    let files = project.files();

    let replay = project.replay(&[]);
    for (target, body) in [("/a", "1"), ("/a", "3"), ("/a", "3")] {
        replay.get(target).send().is(200, body);
    }
    mentions(&replay.stop(), &["0 recorded, 3 replayed, 0 missed, 1 unused"]);
    project.origin.was_called(3);
    assert_eq!(project.files(), files);
}

#[test]
fn a_page_parameter_counts_on_replay_though_query_only_leaves_it_out() {
    let project = Project::counting();
    let config = format!(
        "[upstreams.api]\nurl = '{}'\nttl = '1m'\nquery_only = 'q'\n\
         pages = {{ param = 'cursor', next = '/next', limit = 10 }}",
        project.origin.url()
    );
    fs::write(project.root.path().join("config.toml"), config).unwrap();
    let record = Binary::start(&mut project.command(&["record", "--config", "config.toml"]));
    record.get("/list?cursor=a").send().is(200, "1");
    record.get("/list?cursor=b").send().is(200, "2");
    record.stop();

    let replay = project.replay(&[]);
    replay.get("/list?cursor=b").send().is(200, "2");
    replay.get("/list?cursor=a").send().is(200, "1");
}

#[test]
fn spelling_and_ignored_fields_do_not_count_but_all_else_does() {
    let project = Project::counting();
    let keys =
        ["--set", "query_ignore=nonce", "--set", "body_ignore=/trace", "--set", "key_headers=x-version"];
    let record = project.record(&keys);
    let body = r#"{"a":[1,{"b":"é"}],"c":null,"trace":1}"#;
    post_json(&record, "/p?x=1&y=a+b&nonce=1", body)
        .header("x-version", 1)
        .header("x-other", "unwritten")
        .send();
    record.stop();
    assert!(!fs::read_to_string(project.file("POST_p")).unwrap().contains("unwritten"));

    let replay = project.replay(&[]);
    let respelled = r#"{ "trace": 2, "c": null, "a": [1, {"b": "\u00e9"}] }"#;
    let request = |target, body, version| post_json(&replay, target, body).header("x-version", version);
    request("/p?nonce=2&y=a%20b&x=1", respelled, 1).send().is(200, "1");
    misses(request("/p?x=2&y=a+b", body, 1), &["POST_p~", r#"parameter `x`: recorded "1", sent "2""#]);
    misses(request("/p?x=1&y=a+b&z=", body, 1), &["parameter `z`: recorded nothing"]);
    misses(request("/p?x=1&y=a+b", body, 2), &["header `x-version`"]);
    misses(request("/q?x=1&y=a+b", body, 1), &[r#"the path: recorded "/p", sent "/q""#]);
    misses(
        request("/p?x=1&y=a+b", r#"{"a":[1,{"b":"e"}],"c":null}"#, 1),
        &[r#"/a/1/b: recorded "é", sent "e""#],
    );
    misses(
        request("/p?x=1&y=a+b", r#"{"a":["1",{"b":"é"}],"c":null}"#, 1),
        &[r#"/a/0: recorded 1, sent "1""#],
    );
}

#[test]
fn a_generated_value_matches_another_of_its_kind_unless_it_is_recorded() {
    let project = Project::counting();
    let [first, second, new] = UUIDS;
    let body = |id: &str, time: &str| format!(r#"{{"id":"{id}","at":{time}}}"#);
    let record = project.record(&[]);
    post_json(&record, "/a", body(first, "1700000000")).send();
    post_json(&record, "/a", body(second, "1700000001")).send();
    record.get(&format!("/b/{first}?id={first}&since=2024-01-01T00%3A00%3A00Z")).send();
    record.stop();

    let replay = project.replay(&[]);
    misses(replay.get(&format!("/b/{new}?id={first}&since=2024-01-01T00:00:00Z")), &["the path"]);
    misses(replay.get(&format!("/b/{first}?id={second}&since=2024-01-01T00:00:00Z")), &["parameter `id`"]);
    misses(replay.get(&format!("/b/{first}?id=1700000009&since=2024-01-01T00:00:00Z")), &["parameter `id`"]);
    misses(post_json(&replay, "/a", body(new, "1234567")), &["/at"]);
    post_json(&replay, "/a", body(new, "1700000500123.25")).send().is(200, "1");
    // A retry has the same id, and so is the same request.
    post_json(&replay, "/a", body(new, "1700000501")).send().is(200, "1");
    post_json(&replay, "/a", body(&new.replace('0', "9"), "1700000502")).send().is(200, "2");
    replay.get(&format!("/b/{new}?id={new}&since=2025-06-01T10:00:00.5%2B02:00")).send().is(200, "3");

    let strict = project.replay(&["--strict"]);
    post_json(&strict, "/a", body(second, "1700000001")).send().is(200, "2");
    misses(post_json(&strict, "/a", body(new, "1700000000")), &["/id", "--strict"]);
}

#[test]
fn secrets_match_by_number_in_any_order_of_requests() {
    let project = Project::counting();
    let record = project.record(&[]);
    for (target, token) in [("/me", "ann"), ("/me", "bob"), ("/admin", "bob")] {
        record.get(target).bearer(token).send();
    }
    record.stop();

    let replay = project.replay(&[]);
    replay.get("/admin").bearer("y").send().is(200, "3");
    replay.get("/me").bearer("y").send().is(200, "2");
    replay.get("/me").bearer("x").send().is(200, "1");
    misses(
        replay.get("/admin").bearer("x"),
        &[r#"recorded "Bearer __secret_2__", sent "Bearer __secret_1__""#],
    );
    misses(replay.get("/me").bearer("z"), &["a new secret"]);
    misses(replay.get("/me"), &["`authorization`", "sent nothing"]);
}

#[test]
fn each_test_has_a_folder_and_a_sequence_of_its_own() {
    let project = Project::counting();
    let long = "x".repeat(300);
    let names = ["plain", "Plain", "../../up", "con", "a/b", "a:b", "é", ".", &long, &format!("y{long}")];
    let record = project.record(&[]);
    for name in names {
        record.get("/a").header("staleway-test", name).send();
        project.origin.last().lacks("staleway-test");
    }
    record.stop();
    let files = project.files();
    let folders: Vec<&str> = files.keys().filter_map(|name| Some(name.split_once('/')?.0)).collect();
    let distinct: std::collections::BTreeSet<String> = folders.iter().map(|it| it.to_lowercase()).collect();
    assert_eq!(distinct.len(), names.len(), "{folders:?}");
    assert!(folders.contains(&"plain") && !folders.contains(&"con"), "{folders:?}");
    for folder in folders {
        assert!(
            folder.len() < 80 && folder.chars().all(|it| it.is_ascii_alphanumeric() || "-_~".contains(it))
        );
    }

    let admin = Port::reserve();
    let replay = project.replay(&["--admin", &admin.addr.to_string()]);
    let begin = |body: &str| Request::new(admin.addr, "POST", "/api/test").body(body).send();
    misses(replay.get("/a"), &["names no test", "GET_a~"]);
    begin(r#"{"name": "Plain"}"#).status(200);
    replay.get("/a").send().is(200, "2");
    for (number, name) in names.iter().enumerate().rev() {
        replay.get("/a").header("staleway-test", name).send().is(200, (number + 1).to_string());
    }
    begin("{}").status(400);
    begin(r#"{"name": "other"}"#).status(200);
    misses(replay.get("/a"), &["\"other\"", "has no recordings"]);
}

#[test]
fn a_miss_fails_the_run_even_if_the_command_succeeds() {
    let project = Project::new();
    project.record(&[]).stop();
    let script = "curl -s -o /dev/null \"$STALEWAY_URL/a?token=hush\"; exit $0";
    let (status, log) = project.run(&["replay", "--", "sh", "-c", script, "0"]);
    assert_eq!(status, 1);
    mentions(
        &log,
        &["missed: no recording of GET /a?token=***", "0 recorded, 0 replayed, 1 missed, 0 unused\n"],
    );
    assert_eq!(project.run(&["replay", "--", "sh", "-c", script, "7"]).0, 7);
    assert_eq!(project.run(&["replay", "--", "true"]).0, 0);
}

#[test]
fn record_missing_adds_recordings_and_changes_no_other() {
    let project = Project::counting();
    let record = project.record(&["--set", "query_ignore=nonce"]);
    record.get("/a").bearer("ann").send();
    record.get("/b").bearer("bob").send();
    record.stop();
    let before = project.files();
    let (status, log) = project.run(&["replay", "--record-missing"]);
    assert_eq!(status, 2);
    mentions(&log, &["needs the upstream's URL"]);

    let both = project.replay(&["--record-missing", &project.origin.url()]);
    both.get("/c").bearer("y").send().is(200, "3");
    both.get("/b?nonce=1").bearer("y").send().is(200, "2");
    both.get("/c").bearer("y").send().is(200, "4");
    mentions(&both.stop(), &["2 recorded, 1 replayed, 0 missed, 1 unused"]);
    let mut after = project.files();
    after.retain(|name, content| before.get(name) != Some(content));
    assert_eq!(after.len(), 1, "{after:?}");
    mentions(after.values().next().unwrap(), &["Bearer __secret_2__"]);
}

#[test]
fn upstreams_are_told_apart_and_links_lead_to_the_replaying_proxy() {
    let (project, other) = (Project::new(), Origin::start());
    other.reply(status(302).header("location", format!("{}/v1/next", other.url())));
    let record =
        project.record(&[&format!("/other={}/v1", other.url()), "--disk", "cache", "--set", "warm=/warm"]);
    record.get("/a").send();
    record.get("/other/a").send();
    record.stop();
    project.origin.was_called(1);
    assert!(!project.root.path().join("cache").exists());

    let replay = project.replay(&[]);
    replay.get("/a").send().is(200, "GET /a");
    replay
        .get("/other/a")
        .send()
        .status(302)
        .has("location", &format!("http://{}/other/next", replay.addr()));
}

#[test]
fn intercepted_hosts_are_recorded_apart_and_replayed_with_no_flag() {
    let (project, other) = (Project::new(), Origin::start());
    project.origin.reply(ok("own;"));
    other.reply(ok("other;"));
    let script = |first: &Origin, second: &Origin| {
        let name = r#"curl -sSf -o /dev/null -H 'Content-Type: application/json' -d '{"name":"one"}'"#;
        format!(
            r#"{name} "$STALEWAY_ADMIN_URL/api/test" && curl -sSf {}/a {}/a >&2"#,
            first.url(),
            second.url()
        )
    };
    let (url, hosts) = (project.origin.url(), format!("intercept_hosts={}", other.addr()));
    let in_order = script(&project.origin, &other);
    let (status, output) =
        project.run(&["record", &url, "--intercept", "--set", &hosts, "--", "sh", "-c", &in_order]);
    assert_eq!(status, 0, "{output}");
    mentions(&output, &["own;other;", "2 recorded"]);
    assert_eq!(project.files().keys().filter(|name| name.starts_with("one/")).count(), 2);

    let (status, output) = project.run(&["replay", "--", "sh", "-c", &script(&other, &project.origin)]);
    assert_eq!(status, 0, "{output}");
    mentions(&output, &["other;own;", "2 replayed"]);
    project.origin.was_called(1);
    other.was_called(1);
}
