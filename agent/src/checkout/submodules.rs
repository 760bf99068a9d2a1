//! Submodules, each at its pinned commit and from a mirror of its own.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use towline_git::{Address, Git, Login, Remote, Tip};
use towline_protocol::source::{CheckoutOptions, Submodules};

use super::{Checkout, tree::Tree};

/// With all that they hold in turn.
const MAX_SUBMODULES: usize = 500;

struct Submodule {
    name: String,
    path: String,
    url: String,
    sha: String,
}

impl Checkout<'_> {
    pub(super) async fn add_submodules(&self, top: &Path) -> anyhow::Result<()> {
        let (mut parents, mut count) = (vec![(top.canonicalize()?, self.remote.address.clone())], 0);
        while let Some((parent, address)) = parents.pop() {
            // One that a sparse checkout leaves out has no folder.
            for submodule in list(&parent).await?.into_iter().filter(|it| parent.join(&it.path).exists()) {
                count += 1;
                ensure!(count <= MAX_SUBMODULES, "a checkout has at most {MAX_SUBMODULES} submodules");
                let added = self.add_submodule(&parent, &address, &submodule).await;
                let added = added.with_context(|| format!("the submodule `{}`", submodule.path))?;
                parents.extend((self.options.submodules == Submodules::Recursive).then_some(added));
            }
        }
        Ok(())
    }

    async fn add_submodule(
        &self,
        parent: &Path,
        parent_address: &Address,
        Submodule { name, path, url, sha }: &Submodule,
    ) -> anyhow::Result<(PathBuf, Address)> {
        let folder = parent.join(path);
        ensure!(folder.canonicalize()? == folder, "its path leads through a link");
        let address = parent_address.join(url).map_err(anyhow::Error::msg)?;
        let remote = Remote { login: self.login_for(&address)?, address };
        let owner = format!("{}\nsubmodule {}", self.source.repo, if self.source.fork { "of a fork" } else { "" });
        let (mirror, tip) =
            (self.mirrors.of(&owner, &remote.address), Tip { git_ref: String::new(), sha: sha.clone() });
        let options = CheckoutOptions { tags: false, ..self.options.clone() };
        let is_fork = self.source.fork;
        self.fill(Tree {
            folder: &folder,
            mirror: &mirror,
            remote: &remote,
            tip: &tip,
            options: &options,
            sparse: None,
            is_fork,
        })
        .await?;
        Git::at(parent).args(["config", &format!("submodule.{name}.url"), remote.address.as_str()]).output().await?;
        Ok((folder, remote.address))
    }

    /// The address is the commit's to choose, and must not reach what only the agent may read.
    fn login_for(&self, address: &Address) -> anyhow::Result<Login> {
        let own = &self.remote.address;
        if self.source.fork {
            ensure!(address.http_origin().is_some(), "a pull request from a fork gets only submodules over HTTP");
            Ok(Login::Anonymous)
        } else if address.is_local() && !own.is_local() {
            bail!("its address is a path on the agent, which only a repository at such a path may name")
        } else if address.http_origin() == own.http_origin() {
            Ok(self.remote.login.clone())
        } else {
            Ok(Login::Machine)
        }
    }
}

async fn list(folder: &Path) -> anyhow::Result<Vec<Submodule>> {
    let index = Git::at(folder).args(["ls-files", "--stage", "-z"]).text().await?;
    let pinned = index.split('\0').filter_map(|entry| {
        let (sha, path) = entry.strip_prefix("160000 ")?.split_once(" 0\t")?;
        Some((sha, path))
    });
    let pinned: Vec<_> = pinned.collect();
    if pinned.is_empty() {
        return Ok(Vec::new());
    }
    let settings = Git::at(folder).args(["config", "--no-includes", "--blob", "HEAD:.gitmodules", "--list", "-z"]);
    let settings = settings.text().await.context("cannot read .gitmodules")?;
    let settings: HashMap<_, _> = settings.split('\0').filter_map(|setting| setting.split_once('\n')).collect();
    let names: HashMap<_, _> = settings
        .iter()
        .filter_map(|(key, path)| Some((*path, key.strip_prefix("submodule.")?.strip_suffix(".path")?)))
        .collect();

    let mut submodules = Vec::new();
    for (sha, path) in pinned {
        let setting = |key: &str| settings.get(&*format!("submodule.{}.{key}", names.get(path)?)).copied();
        let url = setting("url").with_context(|| format!(".gitmodules has no address for the submodule `{path}`"))?;
        if setting("update") != Some("none") {
            let [name, path, url, sha] = [names[path], path, url, sha].map(str::to_owned);
            submodules.push(Submodule { name, path, url, sha });
        }
    }
    Ok(submodules)
}
