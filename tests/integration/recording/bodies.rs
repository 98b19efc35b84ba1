use std::io::Write;

use super::*;

#[test]
fn each_kind_of_body_is_readable_in_its_file_and_replays_equal() {
    let numbers =
        r#"{"big":123456789012345678901234567890,"small":1.10e-400,"a":1,"a":[],"s":"\ud800 \" }"}"#;
    let cases: [(&str, &[u8], &str); 7] = [
        ("application/json", numbers.as_bytes(), "\"big\": 123456789012345678901234567890,\n"),
        ("application/problem+json", b"null", "\"json\": null"),
        ("application/json", b"{\"cut", r#""text": "{\"cut""#),
        ("text/html", "<p>é</p>\r\n".as_bytes(), r#""text": "<p>é</p>\r\n""#),
        ("text/event-stream", b"event: a\ndata: 1\n\ndata: 2\r\n\r\n", "\"event: a\\ndata: 1\\n\\n\",\n"),
        ("application/x-ndjson", b"1\n2", "\"1\\n\",\n"),
        ("image/png", b"\x89\0\xff", r#""base64": "iQD/""#),
    ];
    let project = Project::new();
    let record = project.record(&[]);
    for (number, (content_type, body, _)) in cases.iter().enumerate() {
        project
            .origin
            .reply(ok(body).header("content-type", content_type).header("x-two", 2).header("x-two", 1));
        record.get(&format!("/{number}")).send().is(200, body);
    }
    record.stop();
    let replay = project.replay(&[]);
    for (number, (content_type, body, written)) in cases.iter().enumerate() {
        mentions(&fs::read_to_string(project.file(&format!("GET_{number}"))).unwrap(), &[written]);
        replay
            .get(&format!("/{number}"))
            .send()
            .is(200, body)
            .has("content-type", content_type)
            .has("x-two", "2, 1");
    }
}

#[test]
fn compressed_bodies_are_written_decoded() {
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let project = Project::new();
    project.origin.reply(json(gzip("[1]")).header("content-encoding", "gzip").header("etag", "\"1\""));
    let send =
        |proxy: &Binary, body| post_json(proxy, "/a", gzip(body)).header("content-encoding", "gzip").send();
    let record = project.record(&[]);
    send(&record, r#"{"password":"hush"}"#).is(200, "[1]").lacks("content-encoding").has("etag", "\"1\"");
    assert_eq!(project.origin.last().body, gzip(r#"{"password":"hush"}"#));
    record.stop();
    mentions(&fs::read_to_string(project.file("POST")).unwrap(), &[r#""password": "__secret_1__""#]);
    send(&project.replay(&[]), r#"{"password":"other"}"#).is(200, "[1]");
}

#[test]
fn a_stream_is_passed_on_as_it_arrives_and_a_broken_one_replays_broken() {
    let (project, gate) = (Project::new(), Gate::new());
    let events = ok("data: 1\n\n").header("content-type", "text/event-stream").chunked();
    project.origin.reply(events.pause(&gate).body("data: 2\n\n").cut());
    let record = project.record(&[]);
    let mut pending = record.get("/events").start();
    pending.has_received("data: 1\n\n");
    gate.open();
    pending.breaks_off();
    record.stop();

    let replay = project.replay(&[]);
    let mut pending = replay.get("/events").start();
    pending.has_received("data: 1\n\ndata: 2\n\n");
    pending.breaks_off();
}

#[test]
fn a_response_is_recorded_whole_though_its_client_leaves() {
    let (project, gate) = (Project::new(), Gate::new());
    project.origin.reply(ok("first").pause(&gate).body(" second"));
    let record = project.record(&[]);
    record.get("/a").start().has_received("first");
    gate.open();
    record.stop();
    project.replay(&[]).get("/a").send().is(200, "first second");
}

#[test]
fn large_bodies_go_to_files_beside_the_recording_without_their_secrets() {
    let token = "a-token-that-spans-two-pieces";
    // The token lies across the end of the fourth piece of 256 KiB.
    let document = |secret: &str, end: &str| {
        format!(
            r#"{{"pad":"{}{secret}{}","password":"{secret}!","end":"{end}"}}"#,
            " ".repeat((1 << 20) - 20),
            " ".repeat(99)
        )
    };
    let upload = |proxy: &Binary, boundary: &str, token: &str| {
        let part = |name, content: &str| {
            format!("--{boundary}\r\ncontent-disposition: form-data; name=\"{name}\"\r\n\r\n{content}\r\n")
        };
        let body = format!(
            "{}{}--{boundary}--\r\n",
            part("file", &"x".repeat(1 << 20)),
            part("password", &token[..2])
        );
        post(proxy, "/upload", &format!("multipart/form-data; boundary={boundary}"), body)
            .bearer(token)
            .send()
    };
    let project = Project::new();
    for end in ["old", "new"] {
        project.origin.reply(json(document(token, end)));
        let record = project.record(&[]);
        upload(&record, "first-boundary", token).is(200, document(token, end));
        record.stop();
    }
    let files = project.files();
    assert_eq!(files.keys().filter(|name| name.ends_with(".body")).count(), 2, "{:?}", files.keys());
    assert!(files.values().all(|content| !content.contains("a-token") && !content.contains("\r\na-\r\n")));
    let expected = document("__redacted__", "new").replace("__!", "__");
    upload(&project.replay(&[]), "another", "ci").is(200, expected);
}

#[test]
fn a_header_that_is_not_ascii_replays_and_a_checksum_does_not() {
    let project = Project::new();
    let name = "attachment; filename=\"café.json\"";
    project.origin.reply(json("{ }").header("content-disposition", name).header("content-md5", "x"));
    let record = project.record(&[]);
    record.get("/").send();
    record.stop();
    project.replay(&[]).get("/").send().is(200, "{}").has("content-disposition", name).lacks("content-md5");
}
