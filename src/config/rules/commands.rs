//! `[[commands]]`: Lua files that become commands.

use mlua::chunk::ChunkMode;
use mlua::{Lua, LuaOptions, StdLib};

use crate::config::document::Table;
use crate::config::given::Given;
use crate::config::{ConfigError, Result};

#[derive(Clone, Debug)]
pub struct CustomCommand {
    /// In upper case.
    pub name: String,
    /// With its `#!lua` line, if it has one.
    pub source: String,
    /// How many of the first arguments are keys.
    pub keys: usize,
    pub summary: Option<String>,
}

pub(super) fn read(tables: &[&Table], reserved: &dyn Fn(&str) -> bool) -> Result<Vec<CustomCommand>> {
    let mut commands: Vec<CustomCommand> = Vec::new();
    for table in tables {
        super::check_keys(table, "commands", &[&["name", "script", "keys", "summary"]])?;
        let given = table.required("name")?;
        let name = given.text.trim().to_ascii_uppercase();
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.:".contains(c)) {
            return Err(given.expected("a command name: one word of letters, digits and _ - . :"));
        }
        if reserved(&name) || commands.iter().any(|earlier| earlier.name == name) {
            return Err(given.error(format_args!("{name} is already a command; choose another name")));
        }
        commands.push(CustomCommand {
            name,
            source: script(table.required("script")?)?,
            keys: table.optional("keys", |keys| keys.count(0..=1000))?.unwrap_or(0),
            summary: table.optional("summary", |summary| Ok(summary.text.clone()))?,
        });
    }
    Ok(commands)
}

/// Reads the script and compiles it, without running it.
fn script(file: &Given) -> Result<String> {
    let source = file.file_text()?;
    let path = file.path();
    let error = |line_and_problem: &str| ConfigError::new(format_args!("{}:{line_and_problem}", path.display()));
    let code = match source.strip_prefix("#!") {
        None => source.clone(),
        Some(rest) if rest.split_whitespace().next() == Some("lua") => format!("--{rest}"),
        Some(_) => return Err(error("1: the only #! line that Redis accepts is #!lua")),
    };
    let lua = Lua::new_with(StdLib::NONE, LuaOptions::default()).map_err(|cause| file.error(cause))?;
    // Lua cuts a long chunk name short, so the path is added afterwards.
    match lua.load(code).set_name("=script").set_mode(ChunkMode::Text).into_function() {
        Ok(_) => Ok(source),
        Err(mlua::Error::SyntaxError { message, .. }) => {
            Err(error(message.strip_prefix("script:").unwrap_or(&message)))
        }
        Err(cause) => Err(file.error(cause)),
    }
}
