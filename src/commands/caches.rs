//! `cache`.

use reqwest::Method;
use towline_protocol::{archive::CacheEntry, human_size};

use crate::{
    arguments::{CacheCommand, ListArgs},
    client::{ALL, Client},
    failure::Failure,
    terminal,
};

pub(super) async fn execute(command: CacheCommand) -> Result<(), Failure> {
    match command {
        CacheCommand::List { repo, key, list: ListArgs { json, connection } } => {
            let entries = Client::connect(&connection)?.list("caches", &[("repo", repo), ("key", key)], ALL).await?;
            terminal::listing(&entries, json, terminal::caches, "there are no cache entries")
        }
        CacheCommand::Delete { reference, repo, connection, .. } => {
            delete(&Client::connect(&connection)?, reference.as_deref(), repo).await
        }
    }
}

/// Without `reference`, all.
async fn delete(client: &Client, reference: Option<&str>, repo: Option<String>) -> Result<(), Failure> {
    let mut entries = client.list::<CacheEntry>("caches", &[("repo", repo)], ALL).await?.items;
    if let Some(reference) = reference {
        entries.retain(|entry| entry.key == reference || entry.id.to_string() == reference);
        if entries.is_empty() {
            return Err(Failure::Usage(format!("no cache entry has the key or the id {reference}")));
        }
    }
    for entry in &entries {
        match client.act(Method::DELETE, &["caches", &entry.id.to_string()]).await {
            // It has been evicted meanwhile.
            Err(error) if error.is_not_found() => {}
            other => other?,
        }
    }
    let (size, noun) =
        (entries.iter().map(|entry| entry.size).sum(), if entries.len() == 1 { "entry" } else { "entries" });
    terminal::print(format!("Deleted {} cache {noun} ({})", entries.len(), human_size(size)))
}
