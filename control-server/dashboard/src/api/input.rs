//! Queries, bodies, paths and paging.

use std::ops::Range;

use axum::Json;
use axum::extract::{FromRequest, FromRequestParts, Query, Request};
use axum::http::request::Parts;
use protocol::RelPath;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::refusal::{Answer, Refusal};

const PAGE_ITEMS: usize = 100;
const PAGE_ITEMS_MAX: usize = 1000;

/// A query.
pub struct Asked<T>(pub T);

/// A JSON body. It has to say that it is JSON, which no other site's form can.
pub struct Sent<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Asked<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Answer<Self> {
        Query::try_from_uri(&parts.uri).map(|query| Self(query.0)).map_err(|why| Refusal::invalid(why.body_text()))
    }
}

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Sent<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Answer<Self> {
        let body = Json::from_request(request, state).await;
        body.map(|body| Self(body.0)).map_err(|why| Refusal::invalid(why.body_text()))
    }
}

/// Slashes at either end make no difference.
pub fn parse_path(typed: &str) -> Answer<RelPath> {
    RelPath::new(typed.trim_matches('/')).map_err(|error| Refusal::invalid(format!("{typed}: {error}")))
}

#[derive(Clone, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// At most 1,000; 100 by default.
    pub limit: Option<usize>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// `null` on the last page.
    pub next: Option<String>,
}

impl Paging {
    pub fn first(limit: usize) -> Self {
        Self { limit: Some(limit), cursor: None }
    }

    pub fn or_at_most(self, limit: usize) -> Self {
        Self { limit: self.limit.or(Some(limit)), ..self }
    }

    pub fn limit(&self) -> Answer<usize> {
        let limit = Some(self.limit.unwrap_or(PAGE_ITEMS)).filter(|limit| (1..=PAGE_ITEMS_MAX).contains(limit));
        limit.ok_or_else(|| Refusal::invalid(format!("the limit is from 1 to {PAGE_ITEMS_MAX}")))
    }

    pub fn position(&self) -> Answer<Option<u64>> {
        let position = self.cursor.as_deref().map(str::parse).transpose();
        position.map_err(|_| Refusal::invalid("the cursor is not one that a page has given"))
    }

    pub fn range(&self) -> Answer<Range<usize>> {
        let start = self.position()?.unwrap_or(0).min(u32::MAX.into()) as usize;
        Ok(start..start + self.limit()?)
    }

    pub fn cut<T>(&self, all: impl IntoIterator<Item = T>) -> Answer<Json<Page<T>>> {
        let range = self.range()?;
        let mut rest = all.into_iter().skip(range.start);
        let items = rest.by_ref().take(range.len()).collect();
        Ok(Json(Page { items, next: rest.next().map(|_| range.end.to_string()) }))
    }
}
