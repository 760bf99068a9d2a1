//! `github.token`.

use super::*;

const COMMIT: &str = "git -c user.name=a -c user.email=a@b commit -q --allow-empty -m pushed";
const PUSH: &str = "GIT_TERMINAL_PROMPT=0 git push -q origin HEAD:refs/heads/from-job 2>/dev/null";
/// The log would mask it.
const SHOW: &str = "run: 'echo ${{ github.token }} >$OUT/token'";

async fn install_app(site: &Site) {
    let key = "openssl genrsa -traditional -out app.pem 2048; openssl rsa -in app.pem -RSAPublicKey_out -outform DER -out app.der";
    run_in(&site.fleet.path(""), key);
    site.forge.api().app_key = Some(fs::read(site.fleet.path("app.der")).unwrap());
    site.fleet.say("repo set app --app-id=42 --app-key=app.pem").await;
}

#[tokio::test]
async fn without_one_it_is_empty_and_a_step_that_then_fails_says_how_to_get_one() {
    let site = Site::new().await;
    let needs_one = composite("{shell: sh, run: 'test -n \"${{ inputs.token }}\"'}");
    site.push(&[("a/action.yml", &(needs_one + "inputs: {token: {default: '${{ github.token }}'}}"))]);
    let (run, _) = site.run("steps: [uses: ./a]").await;
    assert_contains(annotations(&run)[0], "`towline secret set GITHUB_TOKEN`");
    assert_eq!(annotations(&site.run("steps: [run: exit 1]").await.0), [""; 0]);
    let keys = format!("steps: [uses: actions/checkout@v4, run: '{PUSH} || echo shut']");
    assert_eq!(site.passes(&keys).await, "shut\n", "the repository's own token stays outside");
}

#[tokio::test]
async fn a_stored_one_lets_git_push_and_is_in_no_variable_and_no_forks_job() {
    let site = Site::new().await;
    site.fleet.say(&format!("secret set GITHUB_TOKEN {FORGE_TOKEN}")).await;
    let look = "run: 'echo ${{ github.token }}; git config --get-regexp extraheader | cut -d\" \" -f2-'";
    let hidden = "run: 'env | grep -c TOKEN || true; grep -rci authorization .git/config || true'";
    let keys = format!("steps: [uses: actions/checkout@v6, {look}, {hidden}, run: 'git fetch -q; {COMMIT}; {PUSH}']");
    assert_eq!(site.passes(&keys).await, "***\nAUTHORIZATION: Basic ***\n0\n0\n");
    assert_eq!(run_in(&site.app.bare, "git log -1 --format=%s from-job"), "pushed");

    let indexed = r#"steps: [run: "echo ${{ github['token'] }}"]"#;
    assert_eq!(site.passes(indexed).await, "***\n");

    let without =
        format!("steps: [{{uses: actions/checkout@v4, with: {{persist-credentials: false}}}}, run: '! {PUSH}']");
    site.passes(&without).await;
    site.run_as_fork(&format!("steps: [{SHOW}]"), "title").await;
    assert_eq!(site.fleet.read_out("token"), "\n");
}

#[tokio::test]
async fn an_app_makes_one_for_the_jobs_permissions_and_it_is_revoked_at_the_end() {
    let mut site = Site::new().await;
    install_app(&site).await;
    let is_revoked = async |site: &Site, permissions: &str| {
        let token = site.fleet.read_out("token").trim().to_owned();
        assert!(token.starts_with(&format!("ghs_{permissions}_")), "{token}");
        until("it is revoked", async || site.forge.api().revoked_tokens.contains(&token)).await;
    };

    let steps =
        format!("steps: [uses: actions/checkout@v4, {SHOW}, run: 'git fetch -q; {COMMIT}; {PUSH} || echo shut']");
    assert!(site.passes(&steps).await.ends_with("with contents: read, metadata: read\nshut\n"));
    is_revoked(&site, "contents=readmetadata=read").await;
    let writing = format!("permissions: {{contents: write, issues: write}}, {steps}");
    let log = site.passes(&writing).await;
    assert!(log.ends_with("lacks what the GitHub App does not have: `issues: write`\n"), "{log}");
    is_revoked(&site, "contents=writemetadata=read").await;
    assert!(site.run_as_fork(&writing, "title").await.1.ends_with("shut\n"));
    is_revoked(&site, "contents=readmetadata=read").await;

    let run = site.submit(&format!("permissions: {{}}, steps: [{SHOW}, run: 'echo ready; {WAIT_FOR_GO}']")).await;
    site.fleet.wait_for_log(&run, "ready").await;
    site.fleet.restart_orchestrator().await;
    assert_eq!(site.forge.api().revoked_tokens.len(), 3);
    site.fleet.open_gate("go");
    is_revoked(&site, "metadata=read").await;
}

mod needs_docker {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Docker"]
    async fn it_is_the_password_for_a_containers_registry() {
        let site = Site::new().await;
        let password_for = async |expression: &str| {
            let registry = Registry::start().await;
            let login = format!("{{username: user, password: '${{{{ {expression} }}}}'}}");
            let container = format!("container: {{image: '{}/shell', credentials: {login}}}", registry.host);
            site.run(&format!("{container}, steps: [run: 'true']")).await;
            registry.last_login()
        };
        site.fleet.say("secret set GITHUB_TOKEN stored").await;
        assert_eq!(password_for("github.token").await, "user:stored");
        site.fleet.say("secret delete GITHUB_TOKEN").await;
        install_app(&site).await;
        for expression in ["github.token", "secrets.GITHUB_TOKEN"] {
            assert_contains(&password_for(expression).await, "user:ghs_contents=read");
        }
    }
}
