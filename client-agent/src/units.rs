//! Files with which a service manager keeps an agent running.

/// The exit status of an agent that cannot run, as when it has been revoked.
const FOR_GOOD: u8 = 2;

fn quoted_for_systemd(word: &str) -> String {
    let escape = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        '%' | '$' => format!("{character}{character}"),
        control if control.is_ascii_control() => format!("\\x{:02x}", u32::from(control)),
        other => other.into(),
    };
    format!("\"{}\"", word.chars().map(escape).collect::<String>())
}

pub fn systemd_unit(command: &[String]) -> String {
    let command: Vec<String> = command.iter().map(|word| quoted_for_systemd(word)).collect();
    format!(
        "[Unit]\nDescription=Cloudweave agent\n\n[Service]\nExecStart={}\nRestart=on-failure\nRestartSec=5\n\
         RestartPreventExitStatus={FOR_GOOD}\n\n[Install]\nWantedBy=default.target\n",
        command.join(" ")
    )
}

pub fn launchd_unit(label: &str, command: &[String]) -> String {
    let string = |text: &str| {
        format!("<string>{}</string>", text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"))
    };
    let arguments: String = command.iter().map(|word| format!("    {}\n", string(word))).collect();
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<plist version=\"1.0\">\n<dict>\n  <key>Label</key>{}\n  \
         <key>ProgramArguments</key>\n  <array>\n{arguments}  </array>\n  <key>RunAtLoad</key><true/>\n  \
         <key>KeepAlive</key><dict><key>Crashed</key><true/></dict>\n</dict>\n</plist>\n",
        string(label)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folders_name_stays_one_word_of_text() {
        let command = ["cloudweave".into(), "/home/a \"b\"\n100% $HOME <&>".into()];
        assert!(
            systemd_unit(&command).contains("ExecStart=\"cloudweave\" \"/home/a \\\"b\\\"\\x0a100%% $$HOME <&>\"\n")
        );
        assert!(launchd_unit("agent", &command).contains("100% $HOME &lt;&amp;&gt;</string>"));
    }
}
