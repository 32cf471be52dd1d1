//! The settings that the AWS tools share: `AWS_*` variables, and one profile of `~/.aws/config` and
//! `~/.aws/credentials`.

use std::collections::HashMap;
use std::path::PathBuf;

use snapdir_util::fs::optional;

use super::S3Options;
use crate::{ErrorClass, NetError, Result};

/// A section's settings. One that is nested, such as `endpoint_url` below `s3 =`, is named `s3.endpoint_url`.
type Section = HashMap<String, String>;

pub(super) struct Settings {
    variables: HashMap<String, String>,
    pub(super) profile_name: String,
    profile: Section,
}

impl Settings {
    pub(super) fn load(options: &S3Options) -> Result<Self> {
        let variables = options.environment.clone().unwrap_or_else(|| {
            let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
                Some((name.into_string().ok()?, value.into_string().ok()?))
            };
            std::env::vars_os().filter_map(text).collect()
        });
        let mut settings = Self { variables, profile_name: String::new(), profile: Section::new() };
        let chosen = settings.variable("AWS_PROFILE").or(settings.variable("AWS_DEFAULT_PROFILE"));
        let name = chosen.unwrap_or("default").to_owned();
        let mut config = settings.read("AWS_CONFIG_FILE", "config")?;
        let sections = [
            config.remove("default").filter(|_| name == "default"),
            config.remove(&format!("profile {name}")),
            settings.read("AWS_SHARED_CREDENTIALS_FILE", "credentials")?.remove(&name),
        ];
        if name != "default" && sections.iter().all(Option::is_none) {
            return Err(NetError::new(ErrorClass::Failed, format!("there is no AWS profile '{name}'"))
                .with_hint("check AWS_PROFILE against ~/.aws/config and ~/.aws/credentials"));
        }
        settings.profile = sections.into_iter().flatten().flatten().collect();
        let services = settings.setting("services").and_then(|set| config.remove(&format!("services {set}")));
        settings.profile.extend(services.into_iter().flatten());
        Ok(Self { profile_name: name, ..settings })
    }

    /// An environment variable, unless it is empty.
    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    /// A setting of the profile, unless it is empty.
    pub(super) fn setting(&self, name: &str) -> Option<&str> {
        self.profile.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// The first of `variables` that is set, or else the first of `settings`.
    pub(super) fn first(&self, variables: &[&str], settings: &[&str]) -> Option<&str> {
        let variable = variables.iter().find_map(|name| self.variable(name));
        variable.or_else(|| settings.iter().find_map(|name| self.setting(name)))
    }

    fn read(&self, variable: &str, file_name: &str) -> Result<HashMap<String, Section>> {
        let usual = format!("~/.aws/{file_name}");
        let named = self.variable(variable).unwrap_or(&usual);
        let path = match (named.strip_prefix("~/"), self.variable("HOME")) {
            (Some(rest), Some(home)) => PathBuf::from(home).join(rest),
            (Some(_), None) => return Ok(HashMap::new()),
            (None, _) => named.into(),
        };
        let bytes = optional(std::fs::read(&path)).map_err(|error| NetError::file("read", &path, &error))?;
        Ok(parse(&String::from_utf8_lossy(&bytes.unwrap_or_default())))
    }
}

fn parse(text: &str) -> HashMap<String, Section> {
    let mut sections = HashMap::<String, Section>::new();
    // The section, and the setting without a value that deeper lines belong to, with its indentation.
    let (mut section, mut group) = (String::new(), None::<(String, usize)>);
    for line in text.trim_start_matches('\u{feff}').lines() {
        let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
        if line.starts_with(['#', ';']) {
            continue;
        }
        if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            section = name.replace(['"', '\''], "").split_whitespace().collect::<Vec<_>>().join(" ");
            sections.entry(section.clone()).or_default();
            group = None;
        } else if let Some((name, value)) = line.split_once('=') {
            let (mut name, value) = (name.trim().to_ascii_lowercase(), value.trim());
            match &group {
                Some((outer, depth)) if indent > *depth => name = format!("{outer}.{name}"),
                _ => group = value.is_empty().then(|| (name.clone(), indent)),
            }
            sections.entry(section.clone()).or_default().insert(name, value.to_owned());
        }
    }
    sections
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_settings_comments_and_odd_spacing_are_read() {
        let text = "\u{feff}# top\r\n[ profile  \"lab\" ] ; note\r\nRegion=eu-west-1\ns3 =\n  addressing_style = virtual\n\
                    ; region = no\naws_secret_access_key = a=b#c\n[empty]\n";
        let sections = parse(text);
        let lab = &sections["profile lab"];
        assert_eq!(lab["region"], "eu-west-1");
        assert_eq!(lab["s3.addressing_style"], "virtual");
        assert_eq!(lab["aws_secret_access_key"], "a=b#c");
        assert!(sections["empty"].is_empty());
    }
}
