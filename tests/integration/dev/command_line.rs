use std::fs;

use super::{Project, mentions, request};

#[test]
fn the_banner_says_what_to_point_where_and_each_request_gets_a_plain_line() {
    let project = Project::new();
    let dev = project.dev(&["--admin", "127.0.0.1:0"]);
    dev.get("/a?token=hush").send();
    dev.get("/a?token=hush").send();
    request(&dev, "DELETE", "/a").send();
    let pointer = format!("http://{} in place of {}", dev.addr(), project.origin.url());
    let log = dev.stop();
    mentions(&log, &[&pointer, "Dashboard         http://127.0.0.1:", ".staleway"]);
    let lines: Vec<_> = log.lines().filter(|line| line.contains(" /a")).collect();
    let starts: Vec<_> = lines.iter().map(|line| (&line[..15], line.find("/a").unwrap())).collect();
    assert_eq!(starts, [("miss        200", 50), ("hit         200", 50), ("forwarded   200", 50)]);
    assert!(!log.contains('\x1b') && !log.contains("hush"), "{log}");
}

#[test]
fn only_a_directory_of_our_own_is_hidden_from_git() {
    let project = Project::new();
    let path = |name| project.directory.path().join(name);
    project.dev(&[]).stop();
    assert_eq!(fs::read_to_string(path(".staleway/.gitignore")).unwrap(), "*\n");

    project.dev(&["--disk", "."]).stop();
    assert!(!path(".gitignore").exists());

    project.dev(&["--disk", "fixtures"]).stop();
    fs::remove_file(path("fixtures/.gitignore")).unwrap();
    project.dev(&["--disk", "fixtures"]).stop();
    assert!(!path("fixtures/.gitignore").exists());
}

#[test]
fn bad_input_names_its_flag_and_leaves_nothing_behind() {
    let project = Project::new();
    for (flag, value, cause) in [
        ("--fail-rate", "20", "from 0 to 1"),
        ("--fail-rate", "NaN", "from 0 to 1"),
        ("--latency", "-1s", "negative"),
        ("--cors-origin", "localhost:3000", "not an origin"),
        ("--cors-origin", "https://app.test/path", "not an origin"),
        ("--allow-host", "http://app.test", "not a host name"),
    ] {
        let output = project.command(&[&project.origin.url(), flag, value]).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        mentions(&String::from_utf8_lossy(&output.stderr), &[flag, value, cause]);
    }
    assert_eq!(fs::read_dir(&project.directory).unwrap().count(), 0);
}

#[test]
fn the_help_leads_with_an_example_the_defaults_and_a_developers_flags() {
    let help = String::from_utf8(Project::new().command(&["--help"]).output().unwrap().stdout).unwrap();
    let parts =
        ["staleway dev https://", "Defaults:", "Usage:", "--cors-origin", "[default: .staleway]", "--redis"];
    assert!(parts.map(|part| help.find(part).unwrap()).is_sorted(), "{help}");
}

#[test]
fn cors_can_be_set_in_the_file_and_the_flag_overrides_it() {
    let project = Project::new();
    fs::write(project.directory.path().join("staleway.toml"), "cors = true").unwrap();
    let read = |flags: &[&str]| project.dev(flags).get("/a").header("Origin", super::PAGE).send();
    read(&["--config", "staleway.toml"]).has("access-control-allow-origin", super::PAGE);
    read(&["--config", "staleway.toml", "--cors=false"]).lacks("access-control-allow-origin");
}
