//! The init entries that have a name.

use std::path::Path;

use towline_protocol::spec::StepSpec;

struct Preset {
    name: &'static str,
    /// `auto` takes the first preset of which one of these is in the workspace.
    markers: &'static [&'static str],
    script: &'static str,
}

const PRESETS: &[Preset] = &[Preset {
    name: "mise",
    markers: &["mise.toml", ".mise.toml", ".tool-versions"],
    script: include_str!("mise.sh"),
}];

/// `None` where `auto` finds nothing to do.
pub(super) fn find(name: &str, workspace: &Path) -> Result<Option<StepSpec>, String> {
    let preset = match name {
        "auto" => PRESETS.iter().find(|preset| preset.markers.iter().any(|marker| workspace.join(marker).is_file())),
        _ => Some(
            PRESETS
                .iter()
                .find(|preset| preset.name == name)
                .ok_or_else(|| format!("this agent has no preset `{name}`"))?,
        ),
    };
    Ok(preset.map(|preset| StepSpec {
        run: Some(preset.script.to_owned()),
        shell: Some("sh".to_owned()),
        ..StepSpec::default()
    }))
}
