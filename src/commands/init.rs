//! `init`: a first workflow, after the files at the top of the repository.

use std::{fs, path::Path};

use anyhow::Context;
use serde_json::Value;
use towline_workflow::FOLDERS;

use crate::{
    failure::Failure,
    terminal, workflow_file,
    working_tree::{WorkingTree, git},
};

/// A job's id, and its steps.
type Job = (&'static str, Vec<String>);

pub(super) fn init(force: bool) -> Result<(), Failure> {
    let root = WorkingTree::here().map_err(Failure::Internal)?.root;
    let [own, githubs] = FOLDERS;
    let name = format!("{own}/ci.yml");
    let has_githubs = !root.join(own).is_dir() && root.join(githubs).read_dir().is_ok_and(|mut it| it.next().is_some());
    if !force && root.join(&name).symlink_metadata().is_ok() {
        return Err(Failure::Usage(format!("{name} exists already; --force writes over it")));
    } else if !force && has_githubs {
        return Err(Failure::Usage(format!(
            "Towline runs the workflows in {githubs}, and `towline check` shows what it cannot run of them; \
             --force writes {name}, which it then runs instead"
        )));
    }
    let mut jobs: Vec<_> =
        [rust(&root), node(&root)?, go(&root), python(&root), java(&root)].into_iter().flatten().collect();
    if jobs.is_empty() {
        jobs.push(
            make(&root).unwrap_or_else(|| job("test", &["echo 'Put the commands that test this project here.'"])),
        );
    }
    let written = fs::create_dir_all(root.join(own)).and_then(|()| fs::write(root.join(&name), workflow(&root, &jobs)));
    written.with_context(|| format!("cannot write {name}")).map_err(Failure::Internal)?;
    let ids: Vec<_> = jobs.iter().map(|(id, _)| *id).collect();
    terminal::print(format!("Wrote {name} ({}). `towline run` runs it here.", ids.join(", ")))
}

fn workflow(root: &Path, jobs: &[Job]) -> String {
    let branches = default_branch(root).map(|name| format!("\n    branches: [\"{name}\"]")).unwrap_or_default();
    let mut text = format!("name: CI\n\non:\n  push:{branches}\n  pull_request:\n\n");
    text.push_str("# A job starts in a checkout of its commit, with the tools that its agent has.\njobs:");
    for (id, steps) in jobs {
        text.push_str(&format!("\n  {id}:\n    runs-on: linux\n    steps:\n"));
        text.extend(steps.iter().map(|step| format!("      - run: {step}\n")));
    }
    text
}

/// `None` also for a name that a filter would take for a pattern.
fn default_branch(root: &Path) -> Option<String> {
    let name_of = |reference| String::from_utf8(git(root, &["symbolic-ref", "--short", reference]).ok()?).ok();
    let name =
        name_of("refs/remotes/origin/HEAD").map(|name| name.replacen("origin/", "", 1)).or_else(|| name_of("HEAD"));
    name.map(|name| name.trim().to_owned())
        .filter(|name| name.chars().all(|it| it.is_alphanumeric() || "-_./".contains(it)))
}

fn job(id: &'static str, steps: &[&str]) -> Job {
    (id, steps.iter().map(|&step| step.to_owned()).collect())
}

fn rust(root: &Path) -> Option<Job> {
    let locked = if root.join("Cargo.lock").exists() { " --locked" } else { "" };
    root.join("Cargo.toml").exists().then(|| job("rust", &[&format!("cargo test --workspace{locked}")]))
}

fn node(root: &Path) -> Result<Option<Job>, Failure> {
    let Some(file) = Some(root.join("package.json")).filter(|file| file.exists()) else { return Ok(None) };
    let manifest = Value::Object(workflow_file::read_json(&file)?);
    let by_lock_file = [
        ("pnpm-lock.yaml", "pnpm", "install --frozen-lockfile"),
        ("yarn.lock", "yarn", "install --frozen-lockfile"),
        ("bun.lock", "bun", "install --frozen-lockfile"),
        ("package-lock.json", "npm", "ci"),
    ];
    let found = by_lock_file.into_iter().find(|(file, ..)| root.join(file).exists());
    let (_, tool, install) = found.unwrap_or(("", "npm", "install"));
    // `npm init` writes a test that only fails.
    let exists = |name: &&str| manifest["scripts"][name].as_str().is_some_and(|it| !it.contains("no test specified"));
    let scripts = ["lint", "build", "test"].into_iter().filter(exists).map(|name| format!("{tool} run {name}"));
    Ok(Some(("node", [format!("{tool} {install}")].into_iter().chain(scripts).collect())))
}

fn go(root: &Path) -> Option<Job> {
    root.join("go.mod").exists().then(|| job("go", &["go vet ./...", "go test ./..."]))
}

fn python(root: &Path) -> Option<Job> {
    if root.join("uv.lock").exists() {
        return Some(job("python", &["uv run --locked --with pytest pytest"]));
    }
    let sources = [("requirements.txt", "-r requirements.txt"), ("pyproject.toml", "."), ("setup.py", ".")];
    let (_, source) = sources.into_iter().find(|(file, _)| root.join(file).exists())?;
    let install = format!(".venv/bin/pip install {source} pytest");
    Some(job("python", &["python3 -m venv .venv", &install, ".venv/bin/python -m pytest"]))
}

fn java(root: &Path) -> Option<Job> {
    let tools = [
        ("gradlew", "./gradlew check"),
        ("mvnw", "./mvnw --batch-mode verify"),
        ("pom.xml", "mvn --batch-mode verify"),
    ];
    tools.into_iter().find(|(file, _)| root.join(file).exists()).map(|(_, command)| job("java", &[command]))
}

fn make(root: &Path) -> Option<Job> {
    let text = String::from_utf8_lossy(&fs::read(root.join("Makefile")).ok()?).into_owned();
    let has_target =
        |name: &&str| text.lines().any(|line| line.split_once(':').is_some_and(|(it, _)| it.trim_end() == *name));
    let command = ["test", "check"].into_iter().find(has_target).map(|name| format!("make {name}"));
    Some(job("make", &[command.as_deref().unwrap_or("make")]))
}
