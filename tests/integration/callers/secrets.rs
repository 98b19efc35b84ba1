//! Parameters such as `apikey`, which are secret without being credentials.

use serde_json::json;

use super::TTL;
use crate::admin::Steered;
use crate::support::{Rig, fresh, ok};

#[test]
fn they_stay_in_the_key_unless_query_ignore_names_them_exactly() {
    for (keys, is_shared) in [
        ("query_only = 'q'", false),
        ("query_ignore = 'api*'", false),
        ("sharing = 'everyone'", false),
        ("query_ignore = 'apiKey'", true),
    ] {
        let rig = Rig::with(&format!("{TTL}{keys}"));
        rig.prime("/?q=1&apiKey=ann", ok("ann"));
        for other in ["/?q=1&apiKey=bob", "/?q=1"] {
            assert_eq!(rig.get(other).send().says("hit"), is_shared, "{keys}: {other}");
        }
        rig.get("/?q=1&apiKey=ann").send().hit();
    }
}

#[test]
fn they_are_masked_and_the_real_url_still_purges() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().display();
    let mut rig = Rig::with(&format!("[store.disk]\npath = '{path}'\n[admin]\nlisten = '127.0.0.1:0'"));
    let url = "/geo?appid=MARIGOLD&city=oslo";
    let link = "</geo?appid=MARIGOLD&page=2>; rel=next";
    rig.prime("/geo?appid=MARIGOLD&city=bern", fresh("bern"));
    for purge in [json!({ "url": url }), json!({ "prefix": "/geo?appid=MARIGOLD&city=o" })] {
        rig.prime(url, fresh("oslo").header("Link", link));
        assert_eq!(rig.purge(purge), 1);
    }
    rig.prime(url, fresh("oslo").header("Link", link));
    rig.get(url).send().hit().has("link", link);
    for page in ["/api/entries", "/api/recent", "/api/explain?url=%2Fgeo%3Fappid%3DMARIGOLD%26city%3Doslo"] {
        let text = rig.read(page).to_string();
        assert!(text.contains("appid=***&city=oslo") && !text.contains("MARIGOLD"), "{text}");
    }
    rig.stop();
    let shards = std::fs::read_dir(directory.path().join("records")).unwrap();
    let records: Vec<_> =
        shards.flat_map(|shard| std::fs::read_dir(shard.unwrap().path()).unwrap()).collect();
    assert_eq!(records.len(), 2);
    for record in records {
        assert!(
            !String::from_utf8_lossy(&std::fs::read(record.unwrap().path()).unwrap()).contains("MARIGOLD")
        );
    }
}

#[test]
fn a_request_with_one_gets_no_heuristic_freshness() {
    let rig = Rig::new();
    rig.origin.reply(ok("v1").header("Last-Modified", rig.date(-86_400)));
    for (target, is_hit) in [("/?q=1", true), ("/?X-Amz-Signature=s", false)] {
        rig.get(target).send().status(200);
        assert_eq!(rig.get(target).send().says("hit"), is_hit, "{target}");
    }
}

#[test]
fn a_write_with_one_patches_only_the_list_that_was_read_with_it() {
    let rig = Rig::with(&format!(
        "{TTL}collections = [{{ path = '/u', item = '/u/{{id}}', patch_query = 'apikey' }}]"
    ));
    for target in ["/u?apikey=ann", "/u?apikey=bob", "/u"] {
        rig.prime(target, ok("[]"));
    }
    rig.origin.reply(ok(r#"{"id":1}"#));
    rig.request("POST", "/u?apikey=ann").send().status(200);
    rig.get("/u?apikey=ann").send().is(200, r#"[{"id":1}]"#).hit();
    rig.get("/u?apikey=bob").send().forwarded();
    rig.get("/u").send().forwarded();
}
