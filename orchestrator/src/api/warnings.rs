//! Tells a client what its request has that is passed over, in `Warning` headers.

use std::{cell::RefCell, collections::BTreeSet};

use axum::{
    extract::Request,
    http::{HeaderValue, header},
    middleware::Next,
    response::Response,
};
use serde::{
    Deserializer,
    de::{self, DeserializeOwned, Visitor},
};
use towline_protocol::one_line;

use super::problem::Result;
use crate::Shared;

const MAX_WARNINGS: usize = 10;
const MAX_WARNING_BYTES: usize = 300;

#[derive(Default)]
struct Notes {
    warnings: Vec<String>,
    /// The keys of the query that nothing has read yet.
    unread: BTreeSet<String>,
}

tokio::task_local! {
    static NOTES: RefCell<Notes>;
}

pub(crate) async fn collect(request: Request, next: Next) -> Response {
    let query = request.uri().query().filter(|_| request.uri().path().starts_with("/api/")).unwrap_or_default();
    // Clients give every list a `limit`, also one that has only one page.
    let keys = url::form_urlencoded::parse(query.as_bytes()).map(|(key, _)| key.into_owned());
    let unread = keys.filter(|key| key != "limit").collect();
    let answer = async { (next.run(request).await, NOTES.with(RefCell::take)) };
    let (mut response, notes) = NOTES.scope(RefCell::new(Notes { unread, ..Notes::default() }), answer).await;
    // A request that has failed was not read to its end.
    let unread = notes.unread.into_iter().filter(|_| response.status().is_success());
    let unread: Vec<_> =
        unread.map(|key| format!("this route has no parameter `{key}`, so it is passed over")).collect();
    for warning in notes.warnings.into_iter().chain(unread).take(MAX_WARNINGS) {
        let text = one_line(&warning, MAX_WARNING_BYTES).replace(|it: char| !it.is_ascii() || "\"\\".contains(it), "?");
        if let Ok(value) = HeaderValue::try_from(format!("299 - \"{text}\"")) {
            response.headers_mut().append(header::WARNING, value);
        }
    }
    response
}

pub(super) fn warn(warning: String) {
    let _ = NOTES.try_with(|notes| notes.borrow_mut().warnings.push(warning));
}

/// A name that has not been added still is a scope, and more often a typo.
pub(super) async fn check_repo(shared: &Shared, name: Option<&str>) -> Result<()> {
    if let Some(name) = name.filter(|name| !name.is_empty() && !name.contains('\0'))
        && shared.store.repo_named(name).await?.is_none()
    {
        warn(format!("no repository `{name}` has been added; `towline repo list` has their names"));
    }
    Ok(())
}

pub(super) async fn check_profile(shared: &Shared, name: Option<&str>) {
    if let Some(name) = name
        && shared.store.profiles.list().await.iter().all(|profile| profile.name != name)
    {
        warn(format!("there is no profile `{name}`; `towline profiles` has their names"));
    }
}

pub(super) async fn check_agent(shared: &Shared, name: Option<&str>) -> Result<()> {
    if let Some(name) = name
        && !shared.store.knows_agent(name).await?
    {
        warn(format!("no agent `{name}` is known; `towline agents` has their names"));
    }
    Ok(())
}

/// The query has been read as a `T`.
pub(super) fn note_query<T: DeserializeOwned>() {
    let mut fields = None;
    let _ = T::deserialize(FieldNames(&mut fields));
    let _ = NOTES
        .try_with(|it| it.borrow_mut().unread.retain(|key| fields.is_some_and(|all| !all.contains(&key.as_str()))));
}

/// Learns them from what a struct asks for.
struct FieldNames<'a>(&'a mut Option<&'static [&'static str]>);

impl<'de> Deserializer<'de> for FieldNames<'_> {
    type Error = de::value::Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> std::result::Result<V::Value, Self::Error> {
        Err(de::Error::custom("it has no values"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> std::result::Result<V::Value, Self::Error> {
        *self.0 = Some(fields);
        self.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct newtype_struct
        seq tuple tuple_struct map enum identifier ignored_any
    }
}
