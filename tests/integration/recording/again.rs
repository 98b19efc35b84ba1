use super::*;

/// Creates an item and reads it, with the id, time and token of run number `run`.
fn create_and_read(project: &Project, run: usize, created: &'static str, read: &'static str) {
    let id = UUIDS[run];
    project.origin.reply_with(move |seen| {
        let note = if seen.method == "POST" { created } else { read };
        json(format!(r#"{{"id":"{id}","at":170000000{run},"token":"t{run}","note":"{note}"}}"#))
            .header("age", run)
            .header("x-request-id", run)
    });
    let record = project.record(&["--prune"]);
    post_json(&record, "/items", "{}").bearer(&format!("key{run}")).send();
    record.get(&format!("/items/{id}")).bearer(&format!("t{run}")).send();
    record.get(&format!("/items?id={id}")).send();
    record.stop();
}

#[track_caller]
fn replays_as(project: &Project, created: &str, read: &str) {
    let replay = project.replay(&[]);
    let item = post_json(&replay, "/items", "{}").bearer("ci").send().json();
    let (id, token) = (item["id"].as_str().unwrap(), item["token"].as_str().unwrap());
    assert_eq!(item["note"], created);
    for request in [replay.get(&format!("/items/{id}")).bearer(token), replay.get(&format!("/items?id={id}"))]
    {
        let again = request.send().status(200).json();
        assert_eq!((&again["id"], &again["note"]), (&item["id"], &read.into()));
    }
    mentions(&replay.stop(), &["0 missed, 0 unused"]);
}

#[test]
fn new_ids_times_and_secrets_change_no_byte() {
    let project = Project::new();
    create_and_read(&project, 0, "a", "b");
    let files = project.files();
    create_and_read(&project, 1, "a", "b");
    assert_eq!(project.files(), files);
    replays_as(&project, "a", "b");
}

#[test]
fn a_changed_file_still_agrees_with_those_that_stay() {
    let project = Project::new();
    create_and_read(&project, 0, "a", "b");
    let creation = fs::read(project.file("POST")).unwrap();
    create_and_read(&project, 1, "a", "changed");
    assert_eq!(fs::read(project.file("POST")).unwrap(), creation);
    replays_as(&project, "a", "changed");
    create_and_read(&project, 2, "changed too", "changed");
    replays_as(&project, "changed too", "changed");
}

#[test]
fn a_sequence_is_replaced_and_not_added_to() {
    let project = Project::counting();
    for calls in [3, 2] {
        project.count_again();
        let record = project.record(&[]);
        (0..calls).for_each(|_| drop(record.get("/poll").send()));
        record.stop();
    }
    let replay = project.replay(&[]);
    for body in ["1", "2", "2"] {
        replay.get("/poll").send().is(200, body);
    }
}

#[test]
fn whether_two_requests_fall_in_one_second_changes_no_byte() {
    let project = Project::new();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let runs = [[0, 0, 1], [1, 2, 2]].map(|seconds| {
        project.count_again();
        let record = project.record(&[]);
        for second in seconds {
            record.get(&format!("/poll?t={}", now + second)).send();
        }
        record.stop();
        project.files()
    });
    assert_eq!(runs[0], runs[1]);
}

#[test]
fn prune_deletes_only_unused_recordings_and_only_after_success() {
    let project = Project::new();
    let record = project.record(&[]);
    record.get("/kept").send();
    record.get("/old").send();
    record.get("/old").header("staleway-test", "gone").send();
    record.stop();
    fs::write(project.directory().join("notes.json"), "{}").unwrap();
    fs::write(project.directory().join("README"), "ours").unwrap();
    let before = project.files();
    let url = project.origin.url();
    let run = |flag, status| {
        let script = "curl -s -o /dev/null $STALEWAY_URL/kept; exit $0";
        project.run(&["record", &url, flag, "--", "sh", "-c", script, status])
    };
    mentions(&run("--workers=1", "0").1, &["1 recorded, 0 replayed, 0 missed, 2 unused\n"]);
    assert_eq!(run("--prune", "3").0, 3);
    project.origin.go_down();
    mentions(&run("--prune", "0").1, &["were not recorded: 1"]);
    assert_eq!(project.files(), before);

    project.origin.come_back();
    mentions(&run("--prune", "0").1, &["2 unused and deleted"]);
    let mut expected = before;
    expected.retain(|name, _| !name.contains("GET_old"));
    assert_eq!(project.files(), expected);
    assert!(!project.directory().join("gone").exists());
}

#[test]
fn a_proxy_that_was_stopped_before_any_request_prunes_nothing() {
    let project = Project::new();
    let record = project.record(&[]);
    record.get("/a").send();
    record.stop();
    let before = project.files();
    project.record(&["--prune"]).stop();
    assert_eq!(project.files(), before);
}
