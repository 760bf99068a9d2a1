//! Adding repositories, and starting their workflows by hand.

use towline_protocol::api::Repo;

use crate::kit::*;

const GREET: &str = "
on: {push: , workflow_dispatch: {inputs: {who: {default: all}}}}
jobs: {a: {runs-on: linux, steps: [run: 'echo ${{ inputs.who }} $GITHUB_REF $(cat version)']}}
";

#[tokio::test]
async fn add_prints_what_to_paste_and_says_what_is_wrong() {
    let fleet = Fleet::without_agent(&["--public-url=https://ci.example.com"]).await;
    let forge = Forge::start().await;
    let project = Project::at(&forge, "acme/app");
    project.workflow("ci.yml", GREET);
    let push = project.push("true").to_string();

    let added = Process::finished(&mut fleet.cli(&["repo", "add", &project.url]), 0).await;
    assert_contains(&added.stdout(), "https://ci.example.com/webhooks/app");
    assert_contains(&added.stderr(), "it wants a token");
    let secret = added.stdout().split_whitespace().find(|word| word.starts_with("towline_")).unwrap().to_owned();
    let signature = format!("sha256={}", hmac(&secret, push.as_bytes()));
    let webhook = fleet.http.post(format!("{}/webhooks/app", fleet.url())).header("X-GitHub-Event", "push");
    let waiting = Fleet::accepted(webhook.header("X-Hub-Signature-256", signature).body(push)).await;

    let wrong = Process::finished(&mut fleet.cli(&["repo", "set", "app", "--forge-token=wrong"]), 0).await;
    assert_contains(&wrong.stderr(), "it refuses the token");
    let with_token = project.url.replace("//", &format!("//me:{FORGE_TOKEN}@"));
    assert_contains(&fleet.say(&format!("repo set app --address {with_token}")).await, "its default branch is trunk");
    assert_eq!(fleet.settled(&waiting).await.runs.len(), 1);
    let shown = fleet.say("repo show app").await + &fleet.say("repo list").await + &fleet.say("repo list --json").await;
    assert_contains(&shown, &format!("to acme/app at {}/api/v3", forge.url()));
    assert!(shown.contains(&project.url) && !shown.contains(FORGE_TOKEN) && !shown.contains(&secret));

    for (fields, status, cause) in [
        (json!({"name": "app", "url": "/x"}), 409, "already"),
        (json!({"name": "../x", "url": "/x"}), 422, "cannot be a repository's name"),
        (json!({"name": "x"}), 422, "`url` is missing"),
        (json!({"name": "x", "url": "ext::sh -c id"}), 422, "no git address"),
        (json!({"name": "x", "url": "/x", "token": "a\r\nb"}), 422, "`token`"),
        (json!({"name": "x", "url": "/x", "appId": "1", "appKey": "no"}), 422, "private RSA key"),
        (json!({"name": "x", "url": "/x", "apiUrl": "x"}), 422, "`apiUrl`"),
    ] {
        assert_contains(&Fleet::answer::<Value>(fleet.post("repos").json(&fields), status).await.to_string(), cause);
    }
}

#[tokio::test]
async fn a_workflow_of_a_local_repository_is_started_by_hand() {
    let (fleet, _agent) = Fleet::start().await;
    // Its HEAD names a branch that was never pushed, and its workflows are in GitHub's folder.
    run_in(
        &fleet.path(""),
        "git init -q --bare -b master shop.git; git init -q -b main work; mkdir -p work/.github/workflows",
    );
    std::fs::write(fleet.path("work/.github/workflows/greet.yml"), GREET).unwrap();
    let commit = "git add -A; git commit -qm x; git push -q ../shop.git";
    run_in(
        &fleet.path("work"),
        &format!(
            "echo 1 >version; {commit} main; echo 2 >version; cp .github/workflows/greet.yml .github/workflows/other.yml; {commit} main:next"
        ),
    );
    assert_contains(&fleet.say("repo add team/shop shop.git").await, "its default branch is main");
    assert_eq!(Fleet::answer::<Repo>(fleet.get("repos/team%2Fshop"), 200).await.name, "team/shop");

    assert_eq!(fleet.say("submit -f --repo team/shop").await, "all refs/heads/main 1\n");
    assert_eq!(
        fleet.say("submit -f --repo team/shop --ref next --path greet.yml --input who=me").await,
        "me refs/heads/next 2\n"
    );
    for (fields, status, cause) in [
        (json!({"repo": "team/shop", "ref": "next"}), 422, "name one of greet.yml, other.yml"),
        (
            json!({"repo": "team/shop", "path": ".github/workflows/no.yml"}),
            422,
            "has no workflow .github/workflows/no.yml",
        ),
        (json!({"repo": "team/shop", "ref": "nowhere"}), 422, "has no branch or tag `nowhere`"),
        (json!({"repo": "team/shop", "sha": "1".repeat(40)}), 422, "has no commit"),
        (json!({"repo": "other", "path": "greet.yml"}), 404, "no repository other"),
    ] {
        assert_contains(&Fleet::answer::<Value>(fleet.post("runs").json(&fields), status).await.to_string(), cause);
    }
}

#[tokio::test]
async fn a_token_follows_no_redirect_but_an_address_may_lack_its_git() {
    let fleet = Fleet::without_agent(&[]).await;
    let (forge, elsewhere) = (Forge::start().await, Forge::start().await);
    for host in [&forge, &elsewhere] {
        Project::at(host, "acme/app").push("true");
    }
    let moved = format!("{}/moved/{}/acme/app.git", forge.url(), &elsewhere.url()[7..]);
    fleet.add_repo(json!({"name": "moved", "url": moved})).await;
    fleet.add_repo(json!({"url": format!("{}/acme/app", forge.url())})).await;
    until("it is read", async || fleet.say("repo show app").await.contains("trunk")).await;
    until("it is refused", async || fleet.say("repo show moved").await.contains("it redirects")).await;
    assert_eq!(elsewhere.git_requests(), []);
}

#[tokio::test]
async fn a_shallow_clone_that_is_worked_in_keeps_its_default_branch_and_shows_its_faults() {
    let (fleet, _agent) = Fleet::start().await;
    let forge = Forge::start().await;
    let project = Project::at(&forge, "acme/app");
    project.workflow("ci.yml", GREET);
    project.workflow("night.yml", "on: {schedule: [every: 5]}\njobs: {a: {runs-on: x}}");
    project.push("echo 0 >version");
    project.push("echo 1 >version");
    run_in(&fleet.path(""), &format!("git clone -q --depth 1 file://{} 'my app'", project.bare.display()));
    Process::finished(&mut fleet.cli(&["repo", "add", "my app"]), 0).await;
    until("its fault shows", async || fleet.say("repo show my-app").await.contains("night.yml:1:")).await;
    run_in(&fleet.path("my app"), "git checkout -qb unfinished; echo 2 >version; git commit -qam x");
    assert_eq!(fleet.say("submit -f --repo my-app --path ci.yml").await, "all refs/heads/trunk 1\n");
    let typo = Process::finished(&mut fleet.cli(&["repo", "disable", "my-app", "ci.yaml"]), 2).await;
    assert_contains(&typo.stderr(), "which has ci.yml, night.yml");
}

mod needs_ssh {
    use super::*;

    #[tokio::test]
    #[ignore = "needs OpenSSH's server, which tests/run installs"]
    async fn a_repository_is_read_over_ssh_with_each_machines_own_key() {
        let forge = Forge::start().await;
        let (project, keys) = (Project::at(&forge, "acme/app"), forge.path("").display().to_string());
        project.workflow("ci.yml", GREET);
        let push = project.push("echo 1 >version");
        run_in(
            &forge.path(""),
            "for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done; echo forge $(cat host.pub) >known",
        );
        let server = format!(
            "/usr/sbin/sshd -i -f /dev/null -h {keys}host -o AuthorizedKeysFile={keys}user.pub -o StrictModes=no -o UsePAM=yes"
        );
        let ssh =
            format!("ssh -F /dev/null -i {keys}user -o UserKnownHostsFile={keys}known -o 'ProxyCommand={server}'");

        let fleet = Fleet::with_variable("GIT_SSH_COMMAND", &ssh).await;
        let _agent = Fleet::connected(fleet.agent_command("first").env("GIT_SSH_COMMAND", &ssh)).await;
        let stranger = fleet
            .add_repo(json!({"name": "unknown", "token": "", "url": format!("stranger:{}", project.bare.display())}))
            .await;
        let error = async || Fleet::answer::<Repo>(fleet.get(&format!("repos/{}", stranger.name)), 200).await.error;
        assert_contains(&eventually("git has failed", error).await, "Host key verification failed");
        fleet.add_repo(json!({"token": "", "url": format!("forge:{}", project.bare.display())})).await;
        assert_eq!(fleet.outcome(&fleet.deliver("push", &push).await).await.1, "refs/heads/trunk 1\n");
    }
}
