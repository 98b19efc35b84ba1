//! Work that must not grow with the cache, or be lost to other clients' writes.

use super::*;
use crate::model::Paths;

fn glob(text: &str) -> Scope {
    Scope::Paths { mount: "/m".into(), paths: Paths::new([text]).unwrap() }
}

/// How many entries a purge would look at.
fn looks_at(store: &Store, scope: Scope) -> usize {
    store.memory.with_index(|index| {
        let mut search = index.begin_search(&Purge { scope, ..Purge::everything() });
        std::iter::from_fn(|| index.next_batch(&mut search)).flatten().count()
    })
}

#[tokio::test]
async fn after_its_first_use_a_wildcard_looks_only_at_what_it_covers() {
    for text in ["/users/*/orders", "/**/orders", "/*/{7,8}/ord*"] {
        let store = store(1 << 24);
        for number in 0..1000 {
            put(&store, number, &format!("/m/users/{number}/profile"), &[], 1);
        }
        put(&store, 1000, "/m/users/7/orders", &[], 1);
        assert_eq!(purge(&store, glob(text)).await, 1);
        put(&store, 1001, "/m/users/8/orders?page=2", &[], 1);
        put(&store, 1002, "/m/users/8/other", &[], 1);
        assert_eq!(looks_at(&store, glob(text)), 1);
        assert_eq!(purge(&store, glob(text)).await, 1);
        assert_eq!(looks_at(&store, glob(text)), 0);
        assert!(!holds(&store, 1001) && holds(&store, 1002));
    }
}

#[tokio::test]
async fn a_glob_with_no_inner_wildcard_looks_at_no_neighbour() {
    let urls = ["/m", "/m?q", "/m/", "/m/a", "/m/a?q", "/m/a/b", "/m/ab", "/mx"];
    for (text, covered) in [("/", 3), ("/a", 2), ("/a/**", 3), ("/**", 7)] {
        let store = store(1 << 20);
        (0..).zip(urls).for_each(|(number, url)| put(&store, number, url, &[], 1));
        assert_eq!(looks_at(&store, glob(text)), covered, "{text}");
        assert_eq!(purge(&store, glob(text)).await, covered, "{text}");
    }
}

#[tokio::test]
async fn only_a_purge_that_covers_a_slow_fetch_discards_it() {
    let store = store(1 << 20);
    purge(&store, Scope::Url("/before".into())).await;
    let epoch = store.epoch();
    for scope in
        [Scope::Url("/url".into()), Scope::Prefix("/p/".into()), Scope::Tag("red".into()), glob("/*/x")]
    {
        purge(&store, scope).await;
    }
    // Far more than the log of recent purges holds.
    for number in 0..2000 {
        purge(&store, Scope::Url(format!("/{number:04000}").into())).await;
    }
    let is_stored = |url, tag| store.put(entry(&store, 1, url, &[tag], 1), epoch, |_| true).1.is_ok();
    for url in ["/url", "/p/1", "/m/1/x"] {
        assert!(!is_stored(url, "blue"), "{url}");
    }
    assert!(!is_stored("/other", "red"));
    for url in ["/before", "/url?q", "/p", "/m/1/y"] {
        assert!(is_stored(url, "blue"), "{url}");
    }
}
