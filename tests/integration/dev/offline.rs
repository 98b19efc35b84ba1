use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::{Project, mentions, request};
use crate::support::{Binary, Port, Request, ok, status};

#[track_caller]
fn misses(request: Request, parts: &[&str]) {
    let response = request.send();
    mentions(response.problem(504, "proxy_internal_response").json()["detail"].as_str().unwrap(), parts);
}

#[test]
fn nothing_makes_it_contact_the_upstream() {
    let project = Project::new();
    let dev = project.dev(&[]);
    dev.get("/a").send().stored();
    dev.stop();

    let dev = project.dev(&["--offline", "--ttl", "0", "--swr", "0", "--sie", "0", "--set", "warm=/warm"]);
    for directive in ["no-cache", "no-store", "max-age=0", "only-if-cached"] {
        dev.get("/a").cc(directive).send().is(200, "/a").hit();
    }
    request(&dev, "HEAD", "/a").send().status(200).hit();
    dev.get("/a").header("Range", "bytes=1-").send().is(206, "a");
    misses(request(&dev, "DELETE", "/a"), &["DELETE /a", "write"]);
    misses(request(&dev, "OPTIONS", "/a"), &["OPTIONS /a"]);
    misses(dev.get("/a").header("Connection", "upgrade").header("Upgrade", "websocket"), &["upgrade"]);
    dev.get("/a").send().is(200, "/a");
    dev.stop();
    project.origin.was_called(1);
}

#[test]
fn a_miss_names_the_request_and_the_nearest_recording_but_no_secret() {
    let project = Project::new();
    project.dev(&[]).stop();
    misses(project.dev(&["--offline"]).get("/a"), &["GET /a", "nothing is recorded"]);
    let dev = project.dev(&[]);
    for target in ["/teams", "/users?page=1&token=hush", "/users/1"] {
        dev.get(target).send().stored();
    }
    dev.stop();

    let dev = project.dev(&["--offline"]);
    misses(
        dev.get("/users?page=2&token=hush"),
        &["GET /users?page=2&token=***", "recorded is /users?page=1"],
    );
    misses(dev.get("/team"), &["recorded is /teams"]);
    let log = dev.stop();
    assert!(log.contains("recorded is /teams") && !log.contains("hush"), "{log}");
}

#[test]
fn the_advice_for_a_new_token_works() {
    let project = Project::new();
    project.origin.reply(ok("mine").cc("private").header("Vary", "Authorization"));
    let record = |flags| {
        let dev = project.dev(flags);
        dev.get("/me").bearer("laptop").send().stored();
        dev.stop();
    };
    record(&[]);
    let advice = ["another caller", "--sharing everyone both to record and to replay"];
    misses(project.dev(&["--offline"]).get("/me").bearer("ci"), &advice);
    let replay = || project.dev(&["--offline", "--sharing", "everyone"]);
    misses(replay().get("/me").bearer("ci"), &["recorded without --sharing everyone", "record it again"]);

    record(&["--sharing", "everyone"]);
    replay().get("/me").bearer("ci").send().is(200, "mine");
}

#[test]
fn absences_and_redirects_are_fetched_each_time_and_replay_at_the_new_address() {
    let project = Project::new();
    let elsewhere = format!("{}/next", project.origin.url());
    project
        .origin
        .reply_with(move |seen| status(seen.target[1..].parse().unwrap()).header("Location", &elsewhere));
    let (dev, codes) = (project.dev(&[]), [202, 302, 307, 401, 404, 422]);
    for code in codes.iter().chain(&codes).chain(&[500]) {
        dev.get(&format!("/{code}")).send().status(*code).forwarded();
    }
    dev.stop();

    let dev = project.dev(&["--offline"]);
    for code in codes {
        dev.get(&format!("/{code}"))
            .send()
            .status(code)
            .has("location", &format!("http://{}/next", dev.addr()));
    }
    misses(dev.get("/500"), &["GET /500"]);
}

#[test]
fn a_presets_reads_replay() {
    let project = Project::new();
    project.origin.reply(ok("{}").cc("private, max-age=0").header("Content-Type", "application/json"));
    let query = |dev: &_, field: &str| {
        let body = format!(r#"{{"query":"{{ {field} }}"}}"#);
        request(dev, "POST", "/graphql").header("Content-Type", "application/json").body(body)
    };
    let dev = project.dev(&["--preset", "github"]);
    dev.get("/user").bearer("t").send().stored();
    query(&dev, "viewer").send().stored();
    dev.get("/rate_limit").send().not_stored();
    dev.stop();

    let dev = project.dev(&["--preset", "github", "--offline"]);
    dev.get("/user").bearer("t").send().is(200, "{}").hit();
    query(&dev, "viewer").send().is(200, "{}").hit();
    misses(query(&dev, "other"), &["POST /graphql", "another body"]);
    misses(dev.get("/rate_limit"), &["cache = false"]);
}

#[test]
fn a_replay_with_other_lifetimes_loses_no_recording() {
    let project = Project::new();
    let dev = project.dev(&[]);
    dev.get("/a").send().stored();
    dev.stop();
    project.dev(&["--offline", "--override-origin=false"]).get("/a").send().is(200, "/a");
}

#[test]
fn the_warm_command_reaches_no_upstream_either() {
    let (project, port) = (Project::new(), Port::reserve());
    let admin = port.addr.to_string();
    project.dev(&[]).stop();
    let dev = project.dev(&["--offline", "--admin", &admin]);
    dev.get("/a").send().status(504);
    let output = Binary::command().args(["warm", "/a", "--admin", &admin]).output().unwrap();
    mentions(&String::from_utf8_lossy(&[output.stdout, output.stderr].concat()), &["--offline"]);
    project.origin.was_called(0);
}

#[test]
fn a_post_is_advised_a_route_for_its_own_path_and_that_route_works() {
    let project = Project::new();
    project.dev(&[]).stop();
    let post = |dev: &Binary, path| request(dev, "POST", path).body("{}");
    let route = ["[[upstreams.default.routes]]", r#"path = "/search""#, "methods = ['GET', 'POST']"];
    misses(post(&project.dev(&["--offline"]), "/search?q=1"), &[&route[..], &["staleway record"]].concat());

    fs::write(project.directory.path().join("staleway.toml"), route.join("\n")).unwrap();
    let dev = project.dev(&["--config", "staleway.toml"]);
    post(&dev, "/search?q=1").send().stored();
    post(&dev, "/orders").send().not_stored();
}

/// Every file and directory below `path`, with its content and modification time.
fn snapshot(path: &Path) -> BTreeMap<PathBuf, (Vec<u8>, SystemTime)> {
    let state = (fs::read(path).unwrap_or_default(), fs::metadata(path).unwrap().modified().unwrap());
    let below = fs::read_dir(path).into_iter().flatten().flat_map(|entry| snapshot(&entry.unwrap().path()));
    below.chain([(path.to_owned(), state)]).collect()
}

#[test]
fn no_file_changes_whether_it_is_damaged_purged_or_over_the_size() {
    let (project, port) = (Project::new(), Port::reserve());
    let dev = project.dev(&[]);
    for target in ["/edited", "/cut", "/whole"] {
        project.origin.reply(ok(format!("body of {target}")));
        dev.get(target).send().stored();
    }
    dev.stop();
    let directory = project.directory.path().join(".staleway");
    fs::remove_file(directory.join(".gitignore")).unwrap();
    for (path, (mut bytes, _)) in snapshot(&directory) {
        let find = |bytes: &[u8], text: &[u8]| bytes.windows(text.len()).position(|it| it == text);
        if let Some(at) = find(&bytes, b"body of /edited") {
            bytes[at] = b'B';
            fs::write(path, bytes).unwrap();
        } else if let Some(at) = find(&bytes, b"body of /cut") {
            fs::write(path, &bytes[..at]).unwrap();
        } else if find(&bytes, b"body of /whole").is_some() {
            fs::File::open(path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        }
    }

    let (before, admin) = (snapshot(&directory), port.addr.to_string());
    let dev = project.dev(&["--offline", "--admin", &admin, "--set", "store.disk.size=1KiB"]);
    misses(dev.get("/edited"), &[]);
    misses(dev.get("/cut"), &[]);
    dev.get("/whole").send().is(200, "body of /whole");
    assert!(
        Binary::command().args(["purge", "/whole", "--admin", &admin]).output().unwrap().status.success()
    );
    misses(dev.get("/whole"), &[]);
    project.dev(&["--offline"]).get("/whole").send().status(200);
    assert_eq!(dev.stop().matches("skipping the damaged record").count(), 2);
    assert_eq!(snapshot(&directory), before);
}

#[test]
fn a_directory_that_was_never_recorded_into_is_refused_and_left_alone() {
    let project = Project::new();
    fs::create_dir(project.directory.path().join("empty")).unwrap();
    let before = snapshot(project.directory.path());
    for name in ["mistyped", "empty"] {
        let output =
            project.command(&[&project.origin.url(), "--offline", "--disk", name, "--", "true"]).output();
        let output = output.unwrap();
        assert!(!output.status.success());
        mentions(&String::from_utf8_lossy(&output.stderr), &[name, "record"]);
    }
    assert_eq!(snapshot(project.directory.path()), before);
}
