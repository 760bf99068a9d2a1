//! `deliveries`, `replay`, `schedules` and `webhook`.

use reqwest::Method;
use towline_protocol::{
    DeliveryStatus,
    api::{Delivery, NewSubscription, Subscription},
};

use super::settings::given_or_read;
use crate::{
    arguments::{DeliveriesArgs, ListArgs, ReplayArgs, SchedulesArgs, WebhookCommand},
    client::{ALL, Client},
    failure::Failure,
    terminal,
};

pub(super) async fn deliveries(DeliveriesArgs { repo, status, limit, list }: DeliveriesArgs) -> Result<(), Failure> {
    let filter = [("repo", repo.as_deref()), ("status", status.map(DeliveryStatus::as_str))];
    let deliveries = Client::connect(&list.connection)?.list("deliveries", &filter, limit as usize).await?;
    terminal::listing(
        &deliveries,
        list.json,
        terminal::deliveries,
        "no delivery to show; `towline repo show` has a webhook's address",
    )
}

pub(super) async fn replay(ReplayArgs { delivery, connection }: ReplayArgs) -> Result<(), Failure> {
    let route = ["deliveries", &delivery, "replay"];
    let replay: Delivery = Client::connect(&connection)?.call(Method::POST, &route, None::<&()>).await?;
    terminal::print(format!("It is delivered again as {}; `towline deliveries` shows what comes of it", replay.id))
}

pub(super) async fn schedules(SchedulesArgs { repo, list }: SchedulesArgs) -> Result<(), Failure> {
    let schedules = Client::connect(&list.connection)?.list("schedules", &[("repo", repo)], ALL).await?;
    terminal::listing(&schedules, list.json, terminal::schedules, "no workflow on a default branch has `on.schedule`")
}

pub(super) async fn webhook(command: WebhookCommand) -> Result<(), Failure> {
    match command {
        WebhookCommand::Add { address, events, repo, secret, json, connection } => {
            let new = NewSubscription { url: address, secret: given_or_read("the secret", secret)?, events, repo };
            let added: Subscription =
                Client::connect(&connection)?.call(Method::POST, &["webhooks"], Some(&new)).await?;
            if json {
                return terminal::print_json(&added);
            }
            let secret = added.secret.map(|it| format!("; its secret is shown only this once:\n\n  {}", it.expose()));
            terminal::print(format!("The webhook {} is added{}", added.id, secret.unwrap_or_default()))
        }
        WebhookCommand::List(ListArgs { json, connection }) => {
            let webhooks = Client::connect(&connection)?.list("webhooks", &(), ALL).await?;
            let advice = "there are no outgoing webhooks yet; add one with `towline webhook add ADDRESS`";
            terminal::listing(&webhooks, json, terminal::webhooks, advice)
        }
        WebhookCommand::Remove { id, connection } => {
            Client::connect(&connection)?.act(Method::DELETE, &["webhooks", &id]).await?;
            terminal::print(format!("The webhook {id} is removed"))
        }
    }
}
