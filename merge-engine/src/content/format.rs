//! Decides how a file is merged, from its name and, where that says nothing, from its text.

use super::text::lines::filled_lines;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Read by people, so conflicts can be marked in it.
    Prose,
    /// Read by a program, in a syntax that is not checked here.
    Code,
    Json,
    JsonLines,
    /// Rows of cells. The delimiter is the one to assume when the text does not show it.
    Table(u8),
    Yaml,
    Toml,
    Xml,
    /// `key = value` lines, perhaps under `[section]` headings.
    Settings,
    /// May look like text, but holds offsets, checksums or encoded data that no merge would keep right.
    Opaque,
}

const BY_EXTENSION: [(Format, &str); 8] = [
    (
        Format::Prose,
        "txt text md markdown mdown mkd rmd qmd rst adoc asciidoc org tex ltx latex typ textile wiki mediawiki creole \
         pod rdoc fountain taskpaper todo note notes log",
    ),
    (
        Format::Json,
        "json jsonc json5 geojson topojson ipynb webmanifest har jsonld avsc code-workspace canvas excalidraw",
    ),
    (Format::JsonLines, "jsonl ndjson"),
    (Format::Yaml, "yaml yml cff"),
    (Format::Toml, "toml"),
    (
        Format::Xml,
        "xml xsd xsl xslt svg xhtml plist rss atom opml gpx kml xlf xliff resx xaml csproj vbproj fsproj vcxproj props \
         targets wsdl drawio fodt fods",
    ),
    (Format::Settings, "ini cfg env properties editorconfig desktop"),
    (
        Format::Opaque,
        "pdf fdf ai ps eps rtf eml mbox mht mhtml pem crt cer csr key asc gpg pgp sig p7s age uue b64 hex srec png jpg \
         jpeg gif bmp ico webp tif tiff psd pbm pgm ppm mp3 mp4 wav zip gz tar 7z a ar deb doc docx xls xlsx ppt pptx \
         odt ods odp exe dll so bin db sqlite",
    ),
];

/// Names that programs read, although their extension, or the lack of one, suggests prose.
const CODE_NAMES: &str = "makefile gnumakefile dockerfile containerfile jenkinsfile vagrantfile gemfile rakefile \
    procfile brewfile podfile justfile caddyfile snakefile build workspace kconfig codeowners config configure crontab \
    fstab hosts authorized_keys known_hosts cmakelists.txt robots.txt ads.txt security.txt constraints.txt \
    conanfile.txt runtime.txt";

const SNIFFED_BYTES: usize = 4096;

impl Format {
    /// What the name alone says, if anything.
    pub fn of_name(path: &str) -> Option<Self> {
        let name = path.rsplit(['/', '\\']).next().unwrap_or(path).to_lowercase();
        let listed = |list: &str, word: &str| list.split(' ').any(|entry| entry == word);
        if listed(CODE_NAMES, &name) || (name.starts_with("requirements") && name.ends_with(".txt")) {
            return Some(Self::Code);
        }
        match name.as_str() {
            "cargo.lock" | "poetry.lock" | "uv.lock" | "pipfile" => return Some(Self::Toml),
            _ if name.starts_with(".env.") => return Some(Self::Settings),
            _ => {}
        }
        match name.rsplit_once('.')?.1 {
            "csv" => Some(Self::Table(b',')),
            "tsv" | "tab" => Some(Self::Table(b'\t')),
            extension => BY_EXTENSION.iter().find(|(_, list)| listed(list, extension)).map(|&(format, _)| format),
        }
    }

    /// The format of a file, of which `versions` are the base and the sides.
    pub fn of(path: &str, versions: &[&str]) -> Self {
        let starts = || versions.iter().map(|text| text[..text.floor_char_boundary(SNIFFED_BYTES)].trim_start());
        let any_opens =
            |openings: &[&str]| starts().any(|text| openings.iter().any(|opening| text.starts_with(opening)));
        if any_opens(&[
            "%PDF-",
            "%!PS",
            "{\\rtf",
            "!<arch>",
            "-----BEGIN ",
            "$ANSIBLE_VAULT;",
            "version https://git-lfs",
        ]) {
            return Self::Opaque;
        }
        if let Some(format) = Self::of_name(path) {
            return format;
        }
        let name = path.rsplit(['/', '\\']).next().unwrap_or(path);
        let extension = name.rsplit_once('.').map(|(_, extension)| extension);
        // "Minutes 3.4" and "Dr. Who" have a dot, but no extension.
        let has_extension = extension.is_some_and(|end| !end.contains(' ') && end.contains(char::is_alphabetic));
        if any_opens(&["<?xml"]) {
            Self::Xml
        } else if starts().any(opens_json) {
            Self::Json
        } else if has_extension || any_opens(&["#!", "<"]) || starts().any(reads_like_code) {
            Self::Code
        } else {
            Self::Prose
        }
    }
}

fn opens_json(text: &str) -> bool {
    let inside = |bracket: char| text.strip_prefix(bracket).map(str::trim_start);
    inside('{').is_some_and(|rest| rest.starts_with('"'))
        || inside('[').is_some_and(|rest| rest.starts_with(['"', '{', '[']))
}

fn reads_like_code(text: &str) -> bool {
    let is_statement = |line: &&str| {
        let line = line.trim();
        let assigns = line.split_once('=').is_some_and(|(name, _)| name.split_whitespace().count() <= 2);
        assigns || line.ends_with([';', '{', '}', '\\'])
    };
    3 * filled_lines(text).filter(is_statement).count() > filled_lines(text).count()
}
