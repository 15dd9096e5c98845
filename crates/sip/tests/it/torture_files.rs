//! The messages of RFC 4475 and RFC 5118, for the tests of the parser, the gateways and the server.

use std::collections::BTreeMap;
use std::path::PathBuf;

/// By name.
pub fn messages() -> BTreeMap<String, Vec<u8>> {
    let root = PathBuf::from(std::env::var_os("EBBLINE_SHARED").unwrap()).join("sip-messages");
    let mut messages = BTreeMap::new();
    for rfc in ["rfc4475", "rfc5118"] {
        for file in std::fs::read_dir(root.join(rfc)).unwrap().map(|entry| entry.unwrap().path()) {
            let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
            let mut bytes = std::fs::read(&file).unwrap();
            if rfc == "rfc5118" || name == "baddn" {
                bytes = mend(&String::from_utf8(bytes).unwrap()).into();
            }
            messages.extend((name != "expected").then_some((name, bytes)));
        }
    }
    assert_eq!(messages.len(), 49 + 12);
    messages
}

/// Undoes what happened to the files in storage: line ends, the last empty line, the length.
fn mend(text: &str) -> String {
    let text = text.replace("\r\n", "\n").replace('\n', "\r\n");
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or((text.trim_end(), ""));
    let head: Vec<_> = head.lines().filter(|line| !line.starts_with("Content-Length")).collect();
    format!("{}\r\nContent-Length: {}\r\n\r\n{body}", head.join("\r\n"), body.len())
}
