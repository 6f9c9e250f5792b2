//! Tests of `load`, with real files in a scratch folder.

mod follow;
mod matching;
mod origins;
mod requests;
mod rules;
mod sources;
mod tls;
mod urls;

use std::path::PathBuf;

use tempfile::TempDir;

use super::{Invocation, Settings, load_from};

/// One start of larder, being set up.
struct Start {
    folder: TempDir,
    arguments: Vec<String>,
    variables: Vec<(String, String)>,
}

fn flags(arguments: &[&str]) -> Start {
    Start { folder: TempDir::new().unwrap(), arguments: vec!["larder".into()], variables: Vec::new() }.flags(arguments)
}

fn file(contents: impl AsRef<[u8]>) -> Start {
    let start = flags(&[]).beside("larder.toml", contents);
    let path = start.path("larder.toml");
    start.flags(&["--config", path.to_str().unwrap()])
}

impl Start {
    fn flags(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(ToString::to_string));
        self
    }

    fn variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    fn beside(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        std::fs::write(self.path(name), contents).unwrap();
        self
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// An error names files without the scratch folder.
    fn load(&self) -> Result<Invocation, String> {
        let environment = self.variables.iter().map(|(name, value)| (name.into(), value.into())).collect();
        load_from(self.arguments.iter().map(Into::into).collect(), &environment, &|name| name == "GET")
            .map_err(|error| error.to_string().replace(self.path("").to_str().unwrap(), ""))
    }

    #[track_caller]
    fn settings(&self) -> Settings {
        match self.load() {
            Ok(Invocation::Serve(settings)) => *settings,
            other => panic!("{other:?}"),
        }
    }

    #[track_caller]
    fn printout(&self) -> String {
        match self.load() {
            Ok(Invocation::Print(text)) => text,
            other => panic!("{other:?}"),
        }
    }

    /// Also checks that the error is one line, without the word that these tests use for every secret.
    #[track_caller]
    fn fails_with(&self, expected: &str) {
        let error = self.load().expect_err(expected);
        assert!(error.contains(expected), "expected {expected:?} in {error:?}");
        assert!(!error.contains('\n') && !error.contains("hunter2"), "{error:?}");
    }
}
