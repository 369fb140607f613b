//! The app's one webhook, which is told the ids of the accounts that have changed.

use serde_json::json;
use sha2::{Digest, Sha256};

use super::view::account_id;
use crate::emulators::webhooks::Target;
use crate::emulators::{CLIENT_SECRET, Setting};

const BLOCK_BYTES: usize = 64;
const _: () = assert!(CLIENT_SECRET.len() <= BLOCK_BYTES, "a longer key would have to be hashed first");

/// HMAC-SHA256 with the app's secret.
fn signature(body: &str) -> String {
    let keyed = |pad: u8| {
        let key = CLIENT_SECRET.bytes().chain(std::iter::repeat(0)).take(BLOCK_BYTES);
        Sha256::new().chain_update(key.map(|byte| byte ^ pad).collect::<Vec<u8>>())
    };
    let inner = keyed(0x36).chain_update(body).finalize();
    keyed(0x5c).chain_update(inner).finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

pub async fn register(setting: &Setting, address: &str) -> Result<(), String> {
    let (target, challenge) = (Target::parse(address)?, format!("{:032x}", fastrand::u128(..)));
    let answer = target.call("GET").query("challenge", &challenge).send().await;
    answer.filter(|answer| answer.status == 200 && answer.body == challenge).ok_or("it did not echo the challenge")?;
    *setting.webhooks.of_app.lock() = Some(target);
    Ok(())
}

pub fn notify(setting: &Setting) {
    let Some(target) = setting.webhooks.of_app.lock().clone() else { return };
    let users = json!({"users": [u64::from(setting.user.mark) + 1]});
    let body = json!({"list_folder": {"accounts": [account_id(&setting.user)]}, "delta": users}).to_string();
    setting.webhooks.post(target.call("POST").header("x-dropbox-signature", &signature(&body)).json(body));
}
