//! An app that changes while it is being recorded.

use std::fs;

use super::{Project, mentions, request};
use crate::support::{Binary, Port, Reply, eventually, ok, status};
use crate::wrapping::printed;

fn script(code: &str) -> Reply {
    ok(code).header("Content-Type", "text/javascript; charset=utf-8")
}

#[test]
fn a_write_marks_every_get_of_its_upstream_but_not_a_read_with_a_body() {
    let project = Project::new();
    let routes = "upstreams.default.routes=[{ path = '/complete', methods = 'POST' }]";
    let dev = project.dev(&["--set", routes]);
    let orders = |dev: &Binary| dev.get("/orders").header("Cookie", "session=1").send();
    let complete = |dev: &Binary| request(dev, "POST", "/complete").body("{}").send();
    project.origin.reply(ok("ann"));
    orders(&dev).stored();
    complete(&dev).stored();

    project.origin.reply(status(403));
    request(&dev, "POST", "/login").body("eve").send().status(403);
    orders(&dev).hit();
    project.origin.reply(ok("bob"));
    request(&dev, "POST", "/login").body("bob").send().status(200);
    complete(&dev).is(200, "ann").hit();
    dev.stop();
    let dev = project.dev(&["--set", routes]);
    orders(&dev).is(200, "bob");
    complete(&dev).is(200, "ann").hit();
}

#[test]
fn polling_a_job_comes_to_an_end_without_a_wait() {
    let project = Project::new();
    let dev = Binary::start(&mut project.command(&[&project.origin.url()]));
    project.origin.reply(ok("running"));
    dev.get("/job").send().stored();
    project.origin.reply(ok("done"));
    eventually("the job is shown as done", || dev.get("/job").send().marked("hit").text() == "done");
}

#[test]
fn a_script_follows_its_origin_while_that_answers() {
    let project = Project::new();
    let dev = project.dev(&[]);
    for (code, directives) in
        [("one()", "no-cache"), ("two()", "no-store"), ("three()", "public"), ("four()", "max-age=0")]
    {
        project.origin.reply(script(code).cc(directives));
        dev.get("/main.js").send().is(200, code);
    }
    project.origin.reply(script("vendor()").cc("max-age=600"));
    dev.get("/vendor.js").send().stored();
    dev.get("/vendor.js").send().hit();

    project.origin.reply(status(500));
    dev.get("/main.js").send().status(500);
    project.origin.go_down();
    dev.get("/main.js").send().is(200, "four()").rescued();
    dev.get("/main.js").cc("no-cache").send().is(200, "four()");
    dev.stop();
    project.dev(&["--ttl", "1h"]).get("/main.js").send().is(200, "four()").rescued();
    project.dev(&["--offline"]).get("/main.js").send().is(200, "four()");
}

#[test]
fn a_routes_own_ttl_overrides_a_scripts_headers() {
    let project = Project::new();
    let toml = "[[upstreams.api.routes]]\npath = '/pinned/**'\nttl = '1h'";
    fs::write(project.directory.path().join("staleway.toml"), toml).unwrap();
    let dev = project.dev(&["--config", "staleway.toml"]);
    for code in ["one()", "two()"] {
        project.origin.reply(script(code).cc("no-cache"));
        dev.get("/pinned/main.js").send().is(200, "one()");
        dev.get("/main.js").send().is(200, code);
    }
}

#[test]
fn explain_says_why_a_recording_is_fetched_again() {
    let (project, port) = (Project::new(), Port::reserve());
    project.origin.reply_with(|seen| match seen.target.as_str() {
        "/form" => ok("form").header("Set-Cookie", "_ga=1").header("Set-Cookie", "csrf=hush; Path=/"),
        "/main.js" => script("one()"),
        "/absent" => status(404),
        _ => ok("data"),
    });
    let admin = port.addr.to_string();
    let dev = project.dev(&["--admin", &admin]);
    let explain = |target, expected: &[&str]| {
        let text = printed(Binary::command().args(["explain", target, "--admin", &admin]));
        mentions(&text, expected);
        assert!(!text.contains("longer") && !text.contains("hush"), "{text}");
    };
    for (target, cause) in
        [("/form", "cookie csrf,"), ("/main.js", "origin's own headers"), ("/absent", "set a negative_ttl")]
    {
        dev.get(target).send().stored();
        explain(target, &[cause]);
    }
    dev.get("/data").send().stored();
    request(&dev, "DELETE", "/other").send().status(200);
    explain("/data", &["a write may have changed it"]);
}
