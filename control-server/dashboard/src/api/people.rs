//! The caller's own name, accounts and API tokens.

use std::time::Duration;

use axum::Json;
use axum::extract::Path;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Asked, Done, Page, Paging, Reply, Routes, Sent, done, parse_path};
use crate::accounts::cloud_title;
use crate::http::Caller;
use crate::refusal::Refusal;
use crate::secrets::{Id, digest};
use crate::teams::{PassKind, checked_name};

const TOKEN_DAYS_MAX: u64 = 3650;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(get_me, rename_me))
        .routes(routes!(remove_account))
        .routes(routes!(list_folders))
        .routes(routes!(list_tokens, create_token))
        .routes(routes!(revoke_token))
}

#[derive(Serialize, ToSchema)]
pub struct Me {
    pub id: String,
    pub name: String,
    pub is_administrator: bool,
    pub may_create_teams: bool,
    pub accounts: Vec<OwnAccount>,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct OwnAccount {
    pub id: String,
    pub cloud: String,
    pub label: String,
    /// We hold its tokens or keys. Without them it serves only for signing in.
    pub has_access: bool,
    pub is_in_use: bool,
}

#[derive(Deserialize, ToSchema)]
pub struct Named {
    pub name: String,
}

/// Who the caller is.
#[utoipa::path(get, path = "/me", tag = "people", responses((status = 200, body = Me)), security(("bearer" = ["person"])))]
pub async fn get_me(caller: Caller) -> Json<Me> {
    let directory = caller.portal.registry.read();
    let accounts = directory.accounts.iter().filter(|(_, account)| account.person == caller.person);
    let accounts = accounts.map(|(id, account)| OwnAccount {
        id: id.clone(),
        cloud: account.cloud.clone(),
        label: account.label.clone(),
        has_access: account.secret.is_some(),
        is_in_use: directory.is_in_use(id),
    });
    Json(Me {
        id: caller.person.clone(),
        name: caller.name.clone(),
        is_administrator: caller.is_administrator,
        may_create_teams: directory.may_create_teams(&caller.person),
        accounts: accounts.collect(),
    })
}

/// Change one's name. Replicas keep the names that they joined with.
#[utoipa::path(patch, path = "/me", tag = "people", request_body = Named, responses((status = 200, body = Done)),
    security(("bearer" = ["person"])))]
async fn rename_me(caller: Caller, Sent(named): Sent<Named>) -> Reply<Done> {
    let name = checked_name(&named.name)?;
    let renamed = caller.portal.registry.change(|directory| {
        directory.note(&caller.person, None, "changed their name", &name);
        directory.people.get_mut(&caller.person).into_iter().for_each(|person| person.name.clone_from(&name));
        done("Your name has been changed")
    });
    renamed.await
}

async fn own_account(caller: &Caller, id: &str) -> Result<(OwnAccount, usize), Refusal> {
    let accounts = get_me(caller.clone()).await.0.accounts;
    let own = accounts.iter().find(|account| account.id == id).ok_or_else(|| Refusal::no_such("account"))?;
    Ok((own.clone(), accounts.len()))
}

/// Forget an account that no replica uses, and revoke its tokens.
#[utoipa::path(delete, path = "/me/accounts/{account}", tag = "people", responses((status = 200, body = Done)),
    security(("bearer" = ["person"])))]
async fn remove_account(caller: Caller, Path(id): Path<Id>) -> Reply<Done> {
    let (account, count) = own_account(&caller, &id).await?;
    if count == 1 && !caller.is_administrator {
        return Err(Refusal::clash("it is your only way to sign in; connect another account first"));
    }
    caller.portal.release(&id).await?;
    let removed = caller.portal.registry.change(|directory| {
        if directory.is_in_use(&id) {
            return Err(Refusal::clash("a share is synced with it; stop syncing that folder first"));
        }
        directory.accounts.remove(&id);
        let subject = format!("{} {}", cloud_title(&account.cloud), account.label);
        directory.note(&caller.person, None, "removed an account", &subject);
        done("The account has been removed")
    });
    removed.await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct InFolder {
    /// By default the top of where we may work.
    pub path: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Folders {
    pub path: String,
    /// Nothing above this can be chosen.
    pub top: String,
    pub items: Vec<String>,
    pub next: Option<String>,
}

/// The folders in one folder of one's own cloud.
#[utoipa::path(get, path = "/me/accounts/{account}/folders", tag = "people", params(InFolder, Paging),
    responses((status = 200, body = Folders)), security(("bearer" = ["person"])))]
pub async fn list_folders(
    caller: Caller,
    Path(id): Path<Id>,
    Asked(folder): Asked<InFolder>,
    Asked(paging): Asked<Paging>,
) -> Reply<Folders> {
    own_account(&caller, &id).await?;
    let storage = caller.portal.storage(&id)?;
    let top = storage.top().await?;
    let path = folder.path.as_deref().map(parse_path).transpose()?.filter(|path| path.is_within(&top));
    let path = path.unwrap_or_else(|| top.clone());
    let Page { items, next } = paging.cut(storage.folders(&path).await?)?.0;
    Ok(Json(Folders { path: path.to_string(), top: top.to_string(), items, next }))
}

#[derive(Serialize, ToSchema)]
pub struct Token {
    pub id: String,
    pub name: String,
    pub created: String,
    pub expires: Option<String>,
}

/// One's own API tokens.
#[utoipa::path(get, path = "/me/tokens", tag = "people", params(Paging), responses((status = 200, body = Page<Token>)),
    security(("bearer" = ["person"])))]
pub async fn list_tokens(caller: Caller, Asked(paging): Asked<Paging>) -> Reply<Page<Token>> {
    let directory = caller.portal.registry.read();
    let tokens = directory.passes_of(&caller.person).filter_map(|(id, pass)| {
        let PassKind::Token { name } = pass.kind.clone() else { return None };
        Some(Token {
            id: id.clone(),
            name,
            created: pass.created.to_string(),
            expires: pass.expires.map(|at| at.to_string()),
        })
    });
    let mut tokens: Vec<Token> = tokens.collect();
    tokens.sort_by(|a, b| a.created.cmp(&b.created));
    paging.cut(tokens)
}

#[derive(Deserialize, ToSchema)]
struct TokenRequest {
    name: String,
    /// Without it, the token lasts until it is revoked.
    valid_days: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct NewToken {
    id: String,
    /// It is shown only now.
    token: String,
}

/// Make an API token, which can do all that its person can.
#[utoipa::path(post, path = "/me/tokens", tag = "people", request_body = TokenRequest,
    responses((status = 200, body = NewToken)), security(("bearer" = ["person"])))]
async fn create_token(caller: Caller, Sent(request): Sent<TokenRequest>) -> Reply<NewToken> {
    if request.valid_days.is_some_and(|days| !(1..=TOKEN_DAYS_MAX).contains(&days)) {
        return Err(Refusal::invalid(format!("a token lasts from 1 to {TOKEN_DAYS_MAX} days")));
    }
    let life = request.valid_days.map(|days| Duration::from_hours(24 * days));
    let token =
        caller.portal.registry.change(|directory| directory.issue_token(&caller.person, &request.name, life)).await?;
    Ok(Json(NewToken { id: digest(&token), token }))
}

/// Revoke one's own API token.
#[utoipa::path(delete, path = "/me/tokens/{token}", tag = "people", responses((status = 200, body = Done)),
    security(("bearer" = ["person"])))]
async fn revoke_token(caller: Caller, Path(id): Path<Id>) -> Reply<Done> {
    let revoked = caller.portal.registry.change(|directory| {
        let own = directory.passes_of(&caller.person).find(|(own, _)| **own == id).map(|(_, pass)| pass.kind.clone());
        let Some(PassKind::Token { name }) = own else { return Err(Refusal::no_such("token")) };
        directory.passes.remove(&id);
        directory.note(&caller.person, None, "revoked an API token", &name);
        done("The token has been revoked")
    });
    revoked.await
}
