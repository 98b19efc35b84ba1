//! What the presets know of their APIs' refusals, limits and pages.

use super::ADMIN;
use crate::admin::Steered;
use crate::support::*;

fn json(body: &str) -> Reply {
    ok(body).header("Content-Type", "application/json")
}

#[test]
fn a_slack_refusal_removes_the_copy_and_is_no_failure() {
    for error in ["channel_not_found", "users_not_found", "missing_scope", "not_in_channel"] {
        let rig = Rig::with(&format!("preset = 'slack'{ADMIN}"));
        let members = "/api/conversations.members?channel=C1";
        rig.prime(members, json(r#"{"ok":true}"#));
        rig.advance(3600);
        rig.origin.reply(json(&format!(r#"{{"ok":false,"error":"{error}"}}"#)));
        assert_eq!(rig.get(members).send().json()["error"], error);
        assert_eq!(rig.read("/api/stats")["upstreams"][0]["failed_calls"], 0);
        rig.origin.reply(status(503));
        rig.get(members).send().status(503);
    }
}

#[test]
fn joining_a_slack_channel_patches_a_list_of_public_channels() {
    let rig = Rig::with("preset = 'slack'");
    let list = "/api/conversations.list?types=public_channel";
    let private = "/api/conversations.list?types=private_channel";
    rig.prime(list, json(r#"{"ok":true,"channels":[{"id":"C1","is_member":false}]}"#));
    rig.prime(private, json(r#"{"ok":true,"channels":[]}"#));
    rig.origin.reply(json(r#"{"ok":true,"channel":{"id":"C1","is_member":true}}"#));
    rig.request("POST", "/api/conversations.join").send();
    assert_eq!(rig.get(list).send().hit().json()["channels"][0]["is_member"], true);
    assert_ne!(rig.get(private).send().json()["channels"][0]["id"], "C1");
}

#[test]
fn a_secondary_limit_of_github_is_covered_for_a_minute() {
    let rig = Rig::with("preset = 'github'");
    rig.prime("/user", fresh("old"));
    rig.advance(3600);
    rig.origin.reply(status(403).body(r#"{"message":"You have exceeded a secondary rate limit."}"#));
    rig.get("/user").send().is(200, "old");
    rig.origin.reply(fresh("new"));
    rig.advance(59);
    rig.get("/user").send().is(200, "old");
    rig.advance(2);
    rig.get("/user").send().is(200, "new");
}

#[test]
fn only_a_full_last_page_of_github_is_fetched_without_validators() {
    let rig = Rig::with("preset = 'github'");
    for (target, items, has_next, is_conditional) in [
        ("/a", 30, false, false),
        ("/b", 29, false, true),
        ("/c", 30, true, true),
        ("/d?per_page=2&page=3", 2, false, false),
        ("/e?per_page=500", 100, false, false),
        ("/f?per_page=50", 30, false, true),
    ] {
        let page = fresh(format!("{:?}", vec![1; items])).header("ETag", "\"1\"");
        rig.prime(target, if has_next { page.header("Link", "</c?page=2>; rel=\"next\"") } else { page });
        rig.advance(3600);
        rig.get(target).send();
        assert_eq!(rig.origin.last().headers.get("if-none-match").is_some(), is_conditional, "{target}");
    }
}

#[test]
fn a_write_to_github_purges_the_pages_under_its_repositorys_id() {
    let rig = Rig::with("preset = 'github'");
    for (name, id) in [("a", 1), ("b", 2)] {
        let link = format!("<{}/repositories/{id}/issues?page=2>; rel=\"next\"", rig.origin.url());
        rig.prime(&format!("/repos/o/{name}/issues"), fresh("[]").header("Link", link));
    }
    let pages =
        ["1/issues", "1/pulls", "2/issues", "3/issues"].map(|list| format!("/repositories/{list}?page=2"));
    pages.iter().for_each(|page| rig.prime(page, fresh("[]")));
    rig.request("POST", "/repos/O/a/issues").send();
    // The third repository's name is not known, so it may be the one that was written to.
    assert_eq!(pages.map(|page| rig.get(&page).send().says("hit")), [false, true, true, false]);
}

#[test]
fn openais_background_work_is_neither_stored_nor_retried() {
    let rig = Rig::with("preset = 'openai'\ncache = true\nttl = '1h'\nretries = 2");
    rig.origin.reply(json(r#"{"status":"completed","background":true}"#));
    let polls = ["/v1/responses/r1", "/v1/batches", "/v1/batches/b1", "/v1/fine_tuning/jobs/j1/events"];
    for request in
        polls.map(|path| rig.get(path)).into_iter().chain([rig.request("POST", "/v1/responses").body("{}")])
    {
        request.clone().send().status(200).not_stored();
        request.send().not_stored();
    }
    rig.origin.was_called(10);
}
