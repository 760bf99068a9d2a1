//! Agents that pull, and several orchestrators.

mod launchers;
mod needs_cluster;
mod needs_postgres;
mod networks;
mod poll;
mod pull;

use reqwest::{Method, RequestBuilder};

use crate::kit::*;

impl Fleet {
    fn pull(&self, method: Method, route: &str) -> RequestBuilder {
        self.request_as(&self.agent_token, method, &format!("pull/{route}"))
    }

    /// Its id. It has the label `linux`, unless `fields` say otherwise.
    async fn puller(&self, name: &str, fields: Value) -> String {
        let mut body = json!({"name": name, "labels": ["linux"]});
        body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        Self::answer::<Value>(self.pull(Method::POST, "agents").json(&body), 201).await["id"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    fn claiming(&self, agent: &str, run: &Run) -> RequestBuilder {
        self.pull(Method::POST, &format!("agents/{agent}/jobs/{}/claim", run.jobs[0].id))
    }
}

/// Spread over these orchestrators, which have one database.
async fn sixty_four_race_for_each_of_two_hundred_jobs(fleets: &[&Fleet]) {
    let mut agents = Vec::new();
    for (number, fleet) in (0..64).zip(fleets.iter().cycle()) {
        agents.push((fleet, fleet.puller(&format!("racer {number}"), json!({"leaseSeconds": 3_600})).await));
    }
    let keys = json!({"strategy": {"matrix": {"n": (0..200).collect::<Vec<_>>()}}});
    let run = fleets[0].submit(&job_with(keys, &["true"])).await;
    assert_eq!(run.jobs.len(), 200);
    // Over connections that stay open, so that the claims arrive together.
    let http = reqwest::Client::builder().tls_certs_only([]).no_proxy().timeout(DEADLINE).build().unwrap();
    for job in &run.jobs {
        let claims = agents.iter().map(|(fleet, agent)| {
            let url = format!("{}/api/v1/pull/agents/{agent}/jobs/{}/claim", fleet.url(), job.id);
            http.post(url).bearer_auth(&fleet.agent_token).send()
        });
        let answers = futures_util::future::join_all(claims).await;
        let mut statuses: Vec<_> = answers.into_iter().map(|answer| answer.unwrap().status().as_u16()).collect();
        statuses.sort_unstable();
        assert_eq!(statuses, [&[200][..], &[409; 63]].concat());
    }
    assert!(fleets[0].now(&run).await.jobs.iter().all(|job| (job.status, job.attempt) == (Status::Claimed, 1)));
}
