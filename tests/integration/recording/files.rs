use super::*;

/// Written by the first release with recordings. It must replay for good, and is never written again.
#[test]
fn the_fixture_of_version_1_replays() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/recordings-v1");
    let replay = Binary::serve(&["replay", "--dir", fixture]);
    let named = |request: Request| request.header("staleway-test", "Logs in").send();
    let login = named(post(&replay, "/login", "application/x-www-form-urlencoded", "password=x&user=ann"));
    named(replay.get("/me").bearer(login.json()["access_token"].as_str().unwrap())).is(200, "ann");

    replay.get("/job?id=1&nonce=5").send().is(202, r#"{"done":false}"#);
    replay.get("/job?id=1").send().is(200, r#"{"done":true,"n":12345678901234567890123}"#);
    post_json(&replay, "/chat", format!(r#"{{"id":"{}"}}"#, UUIDS[2]))
        .send()
        .is(200, "data: 1\n\ndata: 2\n\n");
    let upload = b"--b\r\nContent-Disposition: form-data; name=\"f\"\r\n\r\n\xff\r\n--b--\r\n";
    post(&replay, "/upload", "multipart/form-data; boundary=b", upload).send().is(200, b"\0\xff");
    replay.get("/large").send().is(200, "a body beside its recording\n");
    replay.get("/broken").start().breaks_off();
    mentions(&replay.stop(), &["8 replayed, 0 missed, 0 unused"]);
}

#[test]
fn names_are_short_and_distinct_where_case_is_ignored() {
    let project = Project::new();
    let long = format!("/{}", "x".repeat(500));
    let targets =
        ["/", "/a", "/A", "/a/", "/a?b", "/a%3Cb%3E:*", "/nul.txt", "/%C3%A9", &long, &format!("{long}y")];
    let record = project.record(&[]);
    targets.iter().for_each(|target| drop(record.get(target).send()));
    record.stop();
    let mut names: Vec<String> = project.files().into_keys().map(|name| name.to_lowercase()).collect();
    names.sort();
    names.dedup();
    assert_eq!(names.len(), targets.len() + 1);
    for name in names {
        assert!(
            name.len() < 80 && name.chars().all(|it| it.is_ascii_alphanumeric() || "-_~.".contains(it)),
            "{name}"
        );
    }
    let replay = project.replay(&[]);
    for target in targets {
        replay.get(target).send().is(200, format!("GET {target}"));
    }
}

#[test]
fn a_file_may_be_edited_reformatted_and_renamed() {
    let project = Project::new();
    project.origin.reply(json(r#"{"name":"ann"}"#));
    let record = project.record(&[]);
    record.get("/a").send();
    record.stop();
    let saved_on_windows =
        |text: String| format!("\u{feff}{}", text.replace("  ", "\t").replace('\n', "\r\n"));
    edit(&project.file("GET_a"), |text| saved_on_windows(text.replacen('{', "{\"note\": 1,", 1)));
    edit(&project.file("staleway-replay.toml"), saved_on_windows);
    fs::rename(project.file("GET_a"), project.directory().join("ann.json")).unwrap();
    let files = project.files();
    let record = project.record(&["--prune"]);
    record.get("/a").send();
    record.stop();
    assert_eq!(project.files(), files);

    edit(&project.file("ann"), |text| {
        text.replace("ann", "a longer name").replace("200", "201").replace("/a\"", "/b\"")
    });
    project.replay(&[]).get("/b").send().is(201, r#"{"name":"a longer name"}"#);
}

#[test]
fn a_broken_file_stops_replay_with_its_name_line_and_cause() {
    let project = Project::new();
    let (status, log) = project.run(&["replay"]);
    assert_eq!(status, 2);
    mentions(&log, &["no directory recordings"]);
    let record_a = || {
        let record = project.record(&[]);
        record.get("/a").send();
        record.stop();
    };
    record_a();
    let path = project.file("GET_a");
    let good = fs::read_to_string(&path).unwrap();
    for (old, new, cause) in [
        ("version\": 1", "version\": 2", "format version 2"),
        ("\"GET\",", "\"GET\"", "expected `,` or `}` at line 6"),
        ("200", "20", "200 to 999 at line 10"),
        ("\"status\"", "\"state\"", "unknown field `state`"),
        ("\"text\"", "\"base64\"", "invalid base64"),
        ("\"text\": \"GET /a\"", "\"file\": \"../outside.body\"", "beside the recording at line"),
        ("\"text\": \"GET /a\"", "\"file\": \"gone.body\"", "gone.body is missing"),
        ("\"staleway_format_version\": 1,", "", "missing field `staleway_format_version`"),
        ("  \"responses\"", "<<<<<<< HEAD\n", "at line 8"),
    ] {
        fs::write(&path, good.replace(old, new)).unwrap();
        let (status, log) = project.run(&["replay", "--", "true"]);
        assert_eq!(status, 2, "{new}");
        mentions(&log, &["recordings/GET_a~", cause]);
    }
    record_a();
    assert_eq!(fs::read_to_string(&path).unwrap(), good);
}
