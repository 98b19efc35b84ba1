//! `POST /api/purge`.

use std::sync::Arc;

use arcstr::ArcStr;
use http::StatusCode;

use super::params;
use super::params::Params;
use crate::admin::reply::{ApiError, ApiResult};
use crate::admin::schema::PurgeReply;
use crate::admin::{Admin, reply};
use crate::config::nearest;
use crate::model::{Purge, RedisTimeBudget, Scope, SoftPurge};

const SELECTORS: [&str; 6] = ["url", "entry", "prefix", "tag", "upstream", "all"];

impl Admin {
    pub(in crate::admin) async fn purge(&self, params: Params) -> ApiResult {
        params.allow(&[&SELECTORS[..], &["soft"]].concat())?;
        let soft = params.flag("soft")?.unwrap_or(false);
        let soft_purge = soft.then(|| SoftPurge { at: self.cache.now(), last_resort: false });
        let purges = self.select(&params, soft_purge).await?;
        // In a task, so that a client that leaves does not stop it halfway.
        let cache = Arc::clone(&self.cache);
        let purged =
            tokio::spawn(async move { cache.store.purge(&purges, &RedisTimeBudget::unlimited()).await })
                .await;
        let purged = purged
            .map_err(|_| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the purge was interrupted"))?;
        let by = SELECTORS.into_iter().find(|name| matches!(params.get(name), Ok(Some(_))));
        tracing::info!(by, entries = purged.count, soft, "purged");
        let warning = (!purged.warnings.is_empty()).then(|| purged.warnings.join("; "));
        Ok(reply::json(&PurgeReply { purged: purged.count, warning }))
    }

    async fn select(&self, params: &Params, soft_purge: Option<SoftPurge>) -> Result<Vec<Purge>, ApiError> {
        let purge = |upstream, scope| Purge { upstream, scope, soft_purge };
        let given: Vec<&str> =
            SELECTORS.into_iter().filter(|name| !matches!(params.get(name), Ok(None))).collect();
        let selector = match given[..] {
            [one] => one,
            [] => {
                return Err(ApiError::bad_request(
                    "a purge needs one of `url`, `entry`, `prefix`, `tag`, `upstream` or `all`",
                ));
            }
            _ => {
                return Err(ApiError::bad_request(format!(
                    "a purge takes only one of `{}`",
                    given.join("`, `")
                )));
            }
        };
        if selector == "all" {
            if params.flag("all")? != Some(true) {
                return Err(ApiError::bad_request("`all` can only be true"));
            }
            return Ok(vec![purge(None, Scope::everything())]);
        }
        let text = params.text(selector)?.filter(|text| !text.trim().is_empty());
        let text = text.ok_or_else(|| ApiError::bad_request(format!("`{selector}` is empty")))?;
        Ok(match selector {
            "url" => self
                .control
                .purges_of(&params::uri("url", text)?)
                .into_iter()
                .map(|it| Purge { soft_purge, ..it })
                .collect(),
            "entry" => {
                let entry = self.find_entry(text).await?;
                let scopes = self.scopes_of(&entry).into_iter();
                scopes.map(|scope| purge(Some(entry.resource.upstream.clone()), scope)).collect()
            }
            "prefix" => vec![purge(None, Scope::Prefix(params::prefix(text)?))],
            "tag" => vec![purge(None, Scope::Tag(text.into()))],
            _ => vec![purge(Some(self.upstream_named(text)?), Scope::everything())],
        })
    }

    fn upstream_named(&self, name: &str) -> Result<ArcStr, ApiError> {
        let config = self.control.config();
        let names: Vec<&str> = config.upstreams.iter().map(|upstream| &*upstream.name).collect();
        if names.contains(&name) {
            return Ok(name.into());
        }
        let hint = match nearest(name, names.iter().copied()) {
            Some(name) => format!("did you mean `{name}`?"),
            None => format!("there are {}", names.join(", ")),
        };
        Err(ApiError::bad_request(format!("`upstream` names no upstream; {hint}")))
    }
}
