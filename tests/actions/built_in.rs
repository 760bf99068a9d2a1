//! What the built-in actions reach beyond their run, and `towline cache`.

use towline_protocol::archive::CacheEntry;

use super::*;

fn checkout(with: &str, script: &str) -> String {
    format!("steps: [{{uses: actions/checkout@v4, with: {{{with}}}}}, run: '{script}']")
}

#[tokio::test]
async fn another_repository_needs_to_be_public_or_shared_or_a_token() {
    let site = Site::new().await;
    site.publish("public/lib", &[("word", "old\n")]).push("echo new >word");
    let private = site.publish("acme/private", &[("word", "private\n")]);
    assert_eq!(site.passes(&checkout("repository: public/lib, path: lib", "cat lib/word")).await, "new\n");
    assert_eq!(site.passes(&checkout("repository: public/lib, ref: v1", "cat word; ls")).await, "old\nword\n");

    let pinned = checkout(&format!("repository: acme/private, ref: {}", private.head()), "cat word");
    site.fleet.say(&format!("secret set PAT {FORGE_TOKEN}")).await;
    let with_token = checkout("repository: acme/private, token: '${{ secrets.PAT }}'", "git fetch -q; cat word");
    assert_eq!(site.passes(&with_token).await, "private\n");
    assert_contains(&site.fails(&pinned).await, "it wants a token");

    site.fleet.add_repo(json!({"name": "private", "url": private.url, "sharedWith": ["app"]})).await;
    assert_eq!(site.passes(&pinned).await, "private\n");
    let fetch = "GIT_TERMINAL_PROMPT=0 git fetch -q 2>/dev/null || echo shut";
    assert_eq!(site.passes(&checkout("repository: acme/private", fetch)).await, "shut\n", "its token stays outside");
    assert_contains(error_of(&site.run_as_fork(&pinned, "title").await.0), "it wants a token");
    assert_contains(&site.fails(&checkout("repository: ../etc", "true")).await, "a repository is written `owner/name`");
}

#[tokio::test]
async fn a_token_that_is_no_good_borrows_nothing_of_the_agents_user() {
    let mut site = Site::new().await;
    site.publish("acme/private", &[("word", "private\n")]);
    let rule = format!("[url \"{}\"]\ninsteadOf = {}/\n", site.forge.path("").display(), site.forge.url());
    fs::write(site.fleet.path("gitconfig"), rule).unwrap();
    site.agent.kill();
    let mut agent = site.fleet.agent_command("first");
    site.agent = Fleet::connected(agent.env("GIT_CONFIG_GLOBAL", site.fleet.path("gitconfig"))).await;
    let error = site.fails(&checkout("repository: acme/private, token: junk", "cat word")).await;
    assert_contains(&error, "it refuses the token");
}

#[tokio::test]
async fn a_sparse_checkout_has_only_what_it_names() {
    let site = Site::new().await;
    site.push(&[("a/one", ""), ("b/two", ""), ("b/three", "")]);
    let list = "find * -type f | sort | xargs; git status --short";
    assert_eq!(site.passes(&checkout("sparse-checkout: a", list)).await, "a/one version\n");
    let log = site
        .passes(&checkout("sparse-checkout: two, sparse-checkout-cone-mode: false, filter: 'blob:none'", list))
        .await;
    assert!(log.contains("whatever `filter` says") && log.ends_with("\nb/two\n"), "{log}");
}

mod needs_ssh {
    use super::*;

    #[tokio::test]
    #[ignore = "needs OpenSSH's server, which tests/run installs"]
    async fn a_checkout_with_an_ssh_key_uses_it_and_leaves_it_for_git() {
        let mut site = Site::new().await;
        let (keys, bare) = (site.fleet.path(""), site.forge.path(""));
        // The machine's `ssh`, with a server on a pipe in place of the host.
        let sshd = format!(
            "#!/bin/sh\nexec /usr/sbin/sshd -i -f /dev/null -h {0}host -o AuthorizedKeysFile={0}user.pub -o StrictModes=no \
             -o UsePAM=yes -o 'ForceCommand=cd {1} && eval \"$SSH_ORIGINAL_COMMAND\"'",
            keys.display(),
            bare.display()
        );
        let ssh =
            format!("#!/bin/sh\nexec /usr/bin/ssh -F {0}config -o ProxyCommand={0}bin/sshd \"$@\"", keys.display());
        let config = format!("IdentityFile {}user", keys.display());
        write_files(&keys, &[("bin/ssh", &ssh), ("bin/sshd", &sshd), ("config", &config)]);
        let host = run_in(
            &keys,
            "chmod +x bin/*; for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done; cat host.pub",
        );
        let path = format!("{}bin:{}", keys.display(), std::env::var("PATH").unwrap());
        site.agent.kill();
        site.agent = Fleet::connected(site.fleet.agent_command("first").env("PATH", path)).await;
        let key = json!({"value": fs::read_to_string(keys.join("user")).unwrap()});
        site.fleet.request_as(ADMIN_TOKEN, reqwest::Method::PUT, "secrets/KEY").json(&key).send().await.unwrap();

        site.publish("acme/private", &[("word", "private\n")]);
        let with = format!(
            "repository: acme/private, ssh-key: '${{{{ secrets.KEY }}}}', ssh-user: {}",
            run_in(&keys, "id -un")
        );
        assert_contains(&site.fails(&checkout(&with, "true")).await, "Host key verification failed");
        let known = format!("{with}, ssh-known-hosts: '127.0.0.1 {host}'");
        assert_eq!(site.passes(&checkout(&known, "git fetch -q; cat word")).await, "private\n");
        let junk = known.replace("${{ secrets.KEY }}", "junk");
        assert_contains(&site.fails(&checkout(&junk, "true")).await, "Permission denied");
    }
}

pub(super) async fn artifacts_come_from_another_run(site: &Site) {
    let upload =
        "steps: [run: echo $GITHUB_RUN_ATTEMPT >built, {uses: actions/upload-artifact@v4, with: {path: built}}]";
    let number = site.run(upload).await.0.number;
    let download = |with: &str| {
        format!("steps: [{{uses: actions/download-artifact@v5, with: {{run-id: {number}, {with}}}}}, run: cat built]")
    };
    assert!(site.passes(&download("github-token: x")).await.ends_with("\n1\n"));
    site.fleet.say(&format!("rerun {number} -f")).await;
    assert!(site.passes(&download("")).await.ends_with("\n2\n"), "a re-run has the same `run_id`");

    let from_elsewhere = async |with| site.fleet.run_yaml(&workflow(&download(with))).await;
    assert_contains(error_of(&from_elsewhere("").await.0), "is not of this repository");
    assert_contains(error_of(&from_elsewhere("repository: acme/app").await.0), "is not shared with this one");
    site.fleet.say("repo set app --shared-with *").await;
    assert!(from_elsewhere("repository: acme/app").await.1.ends_with("\n2\n"));
    assert_contains(error_of(&site.run_as_fork(&download(""), "title").await.0), "this run is of a fork");
}

#[tokio::test]
async fn a_job_gets_the_artifacts_of_a_run_that_is_open_to_it() {
    artifacts_come_from_another_run(&Site::new().await).await;
}

pub(super) async fn caches_are_listed_and_deleted(site: &Site) {
    let save = |key: &str| format!("{{uses: actions/cache/save@v4, with: {{path: /etc/passwd, key: {key}}}}}");
    site.passes(&format!("steps: [{}, {}, {}]", save("npm-1"), save("npm-2"), save("pip-1"))).await;
    site.fleet.run_yaml(&workflow(&format!("steps: [{}]", save("npm-1")))).await;
    let listed = async |flags: &str| {
        let entries: Vec<CacheEntry> = site.fleet.list(&format!("caches?{flags}")).await;
        entries
            .iter()
            .map(|it| format!("{}:{}", it.repo.as_deref().unwrap_or_default(), it.key))
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(listed("").await, ":npm-1 app:pip-1 app:npm-2 app:npm-1");
    assert_eq!(listed("repo=app&key=npm").await, "app:npm-2 app:npm-1");
    assert_contains(&site.fleet.say("cache list --repo app").await, "pip-1  app   refs/heads/trunk");

    assert_contains(&site.fleet.say("cache delete npm-1 --repo app").await, "Deleted 1 cache entry");
    assert_eq!(listed("key=npm").await, ":npm-1 app:npm-2");
    Process::finished(&mut site.fleet.cli(&["cache", "delete", "npm"]), 2).await;
    assert_contains(&site.fleet.say("cache delete --all").await, "Deleted 3 cache entries");
    assert_eq!(listed("").await, "");
}

#[tokio::test]
async fn cache_entries_are_listed_and_deleted() {
    caches_are_listed_and_deleted(&Site::new().await).await;
}
