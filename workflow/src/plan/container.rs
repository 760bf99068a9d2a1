//! Reads a job's `container`.

use towline_protocol::{
    Secret,
    spec::{ContainerSpec, MAX_NAME_BYTES, RegistryLogin},
};

use crate::expression::Value;

/// Docker refuses less.
const MIN_MEMORY_BYTES: f64 = 6.0 * 1024.0 * 1024.0;
const MIN_CPUS: f64 = 0.01;

/// `None` for an empty image, as on GitHub.
pub(crate) fn read(container: &Value) -> Result<Option<ContainerSpec>, String> {
    let part = |value: &Value, key| value.get(key).cloned().unwrap_or_default().to_text();
    let written = if container.is_primitive() { container.to_text() } else { part(container, "image") };
    let Some(image) = image(&written)? else { return Ok(None) };
    if let Some((key, _)) =
        container.entries().iter().find(|(key, _)| !["image", "credentials", "options", "env"].contains(&&**key))
    {
        return Err(format!("Towline cannot run `{}` in `container`", &**key));
    }
    let login = container.get("credentials").map(|login| RegistryLogin {
        username: part(login, "username").to_string(),
        password: Secret::new(&*part(login, "password")),
    });
    let credentials = login.filter(|login| !login.password.expose().is_empty());
    let mut spec = ContainerSpec { image, credentials, ..ContainerSpec::default() };
    apply_options(&mut spec, &part(container, "options"))?;
    Ok(Some(spec))
}

pub(crate) fn image(written: &str) -> Result<Option<String>, String> {
    let image = written.trim().strip_prefix("docker://").unwrap_or(written.trim());
    // The name becomes part of a path in the engine's API, where `..` or `?` would mean something else.
    let is_valid = image.split('/').all(|part| {
        part.starts_with(|first: char| first.is_ascii_alphanumeric())
            && part.chars().all(|character| character.is_ascii_alphanumeric() || "._-:@".contains(character))
    });
    match image {
        "" => Ok(None),
        _ if is_valid && image.len() <= 2 * MAX_NAME_BYTES => Ok(Some(image.to_owned())),
        _ => Err(format!("`{written}` is not an image's name")),
    }
}

/// Only options that narrow what a job can do: others, such as `--privileged`, would hand it the machine.
fn apply_options(spec: &mut ContainerSpec, options: &str) -> Result<(), String> {
    let mut words = shlex::split(options).ok_or("`options` has a quote that is never closed")?.into_iter();
    while let Some(word) = words.next() {
        let (flag, inline) = word.split_once('=').map_or((word.as_str(), None), |(flag, value)| (flag, Some(value)));
        let mut value = || {
            let value = inline.map(str::to_owned).or_else(|| words.next());
            value.filter(|value| !value.is_empty()).ok_or_else(|| format!("`{flag}` needs a value"))
        };
        match flag {
            "--user" | "-u" => spec.user = Some(value()?),
            "--memory" | "-m" => spec.memory_bytes = Some(memory_bytes(&value()?)?),
            "--cpus" => spec.nano_cpus = Some(nano_cpus(&value()?)?),
            _ => return Err(format!("Towline does not support the option `{flag}`, only --user, --memory and --cpus")),
        }
    }
    Ok(())
}

fn memory_bytes(written: &str) -> Result<i64, String> {
    match towline_protocol::input::parse_size(written).ok().and_then(|bytes| i64::try_from(bytes).ok()) {
        Some(bytes) if bytes as f64 >= MIN_MEMORY_BYTES => Ok(bytes),
        _ => Err(format!("`--memory` is a size of at least 6m, such as 512m or 2g, not `{written}`")),
    }
}

fn nano_cpus(written: &str) -> Result<i64, String> {
    match written.parse::<f64>() {
        Ok(cpus) if cpus.is_finite() && cpus >= MIN_CPUS => Ok((cpus * 1e9).round() as i64),
        _ => Err(format!("`--cpus` is a number of at least {MIN_CPUS}, such as 1.5, not `{written}`")),
    }
}
