//! The account as a whole. Baidu has no webhooks.

use async_trait::async_trait;
use protocol::{Fault, FaultKind, Name};
use reqwest::Method;
use serde_json::Value;

use super::api::{get, read};
use crate::cloud::kit::{Account, Desk, Holder, Quota, Request, number};

/// No call tells an app its own name.
pub(super) const APP_NAME_OPTION: &str = "app_name";
const REVOKE_URL: &str = "https://openapi.baidu.com/rest/2.0/passport/auth/revokeAuthorization";

pub(super) struct BaiduDesk;

async fn ask(account: &Account, request: Request) -> Result<Value, Fault> {
    Ok(read(&account.send(&request).await?)??)
}

#[async_trait]
impl Desk for BaiduDesk {
    async fn holder(&self, account: &Account) -> Result<Holder, Fault> {
        let user = ask(account, get("nas", "uinfo")).await?;
        let name = |field: &str| user[field].as_str().filter(|name| !name.is_empty());
        Ok(Holder {
            id: number(&user["uk"]).filter(|id| *id != 0).map(|id| id.to_string()).unwrap_or_default(),
            name: name("netdisk_name").or(name("baidu_name")).unwrap_or_default().into(),
            email: None,
        })
    }

    async fn quota(&self, account: &Account) -> Result<Option<Quota>, Fault> {
        let quota = ask(account, Request::new(Method::GET, "https://pan.baidu.com/api/quota")).await?;
        Ok(number(&quota["used"]).map(|used| Quota { used, total: number(&quota["total"]).filter(|all| *all > 0) }))
    }

    /// The route is Baidu's general one. The Netdisk platform does not promise it to its apps.
    async fn revoke(&self, account: &Account) -> Result<bool, Fault> {
        Ok(number(&ask(account, Request::new(Method::GET, REVOKE_URL)).await?["result"]) == Some(1))
    }

    fn top_folder(&self, account: &Account) -> Result<String, Fault> {
        let name = account.option(APP_NAME_OPTION).filter(|name| Name::new(name).is_ok()).ok_or_else(|| {
            let message = format!("set {APP_NAME_OPTION} to the name of the app's folder in /apps on Baidu Netdisk");
            Fault::new(FaultKind::Misconfigured, message)
        })?;
        Ok(format!("/apps/{name}"))
    }
}
