//! Parses the path of a request for an asset. The rules are strict, so that no image server can read the
//! path as that of another asset, which might have another access rule.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::Iiif;

pub const MAX_ID_BYTES: usize = 400;
/// The characters to percent-encode for the image server. `,`, `:` and `!` are left alone because they are
/// part of the Image API's syntax.
const PLAIN: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b',')
    .remove(b':')
    .remove(b'!');

/// An image or a manifest, named by the decoded `{space}/{asset}` of its URL. A space is a group of assets.
#[derive(Clone, PartialEq)]
pub struct Asset {
    pub space: String,
    /// The name may end in a suffix that selects a page, such as `;2`.
    pub name: String,
}

/// What a request asks of an asset: the part of its path after the asset's name.
#[derive(PartialEq)]
pub enum Part {
    Base,
    Info,
    /// A manifest, with its file name.
    Manifest(String),
    /// An image request's four segments: region, size, rotation, and quality with format.
    Image([String; 4]),
}

#[derive(Clone, Copy)]
pub enum BadPath {
    Malformed,
    Unknown,
}

impl BadPath {
    pub fn status(self) -> u16 {
        match self {
            Self::Malformed => 400,
            Self::Unknown => 404,
        }
    }
}

/// An id may be a URL with one of these schemes. The `//` after the scheme is the only empty segment that
/// an id may have.
const URL_SCHEMES: [&str; 3] = ["http:", "https:", "s3:"];

/// Whether `text` keeps its meaning even if a server decodes, splits or trims it once more.
pub fn is_plain(text: &str, may_hold_slashes: bool) -> bool {
    let is_special =
        |c: char| c.is_control() || "\\%;?#*".contains(c) || (c == '/' && !may_hold_slashes);
    let is_odd = |piece: &str| piece.is_empty() || piece.ends_with('.') || piece.trim() != piece;
    // A server that merges slashes would take `https:/a` for `https://a`, so only one is allowed.
    let pieces = match text.split_once('/') {
        Some((scheme, rest)) if URL_SCHEMES.contains(&&*scheme.to_ascii_lowercase()) => {
            rest.strip_prefix('/').filter(|_| URL_SCHEMES.contains(&scheme))
        }
        _ => Some(text),
    };
    !text.contains(is_special) && pieces.is_some_and(|pieces| !pieces.split('/').any(is_odd))
}

fn decode(segment: &str) -> Result<String, BadPath> {
    Ok(percent_decode_str(segment).decode_utf8().map_err(|_| BadPath::Malformed)?.into())
}

fn decode_plain(segment: &str) -> Result<String, BadPath> {
    Some(decode(segment)?).filter(|text| is_plain(text, false)).ok_or(BadPath::Malformed)
}

pub fn encode(segment: &str) -> String {
    utf8_percent_encode(segment, PLAIN).to_string()
}

impl Asset {
    pub fn parse(config: &Iiif, space: &str, name: &str) -> Result<Self, BadPath> {
        let asset = Self { space: decode_plain(space)?, name: decode(name)? };
        if asset.space.len() + asset.name.len() >= MAX_ID_BYTES
            || !is_plain(config.pages.split(&asset.name)?.0, config.encoded_slashes)
        {
            return Err(BadPath::Malformed);
        }
        let is_known = config.spaces.is_empty() || config.spaces.contains_key(&asset.space);
        is_known.then_some(asset).ok_or(BadPath::Unknown)
    }

    /// Reads an id in the form that rules use, `space/name`.
    pub fn from_id(id: &str) -> Option<Self> {
        id.split_once('/').map(|(space, name)| Self { space: space.into(), name: name.into() })
    }

    pub fn id(&self) -> String {
        format!("{}/{}", self.space, self.name)
    }

    pub fn encoded(&self) -> String {
        format!("{}/{}", encode(&self.space), encode(&self.name))
    }

    pub fn backend_path(&self, config: &Iiif, tenant: &str, part: &Part) -> String {
        match config.spaces.get(&self.space) {
            Some(prefix) => format!("{prefix}/{}{}", encode(&self.name), part.encoded()),
            None => format!("/iiif/{tenant}/{}{}", self.encoded(), part.encoded()),
        }
    }
}

impl Part {
    pub fn encoded(&self) -> String {
        match self {
            Self::Base => String::new(),
            Self::Info => "/info.json".into(),
            Self::Manifest(file) => format!("/{file}"),
            Self::Image(segments) => {
                segments.iter().flat_map(|segment| ["/".into(), encode(segment)]).collect()
            }
        }
    }

    /// Accepts only the forms that IIIF defines. A server whose ids may hold slashes could read any other
    /// segments as the rest of a longer id.
    fn parse(segments: Vec<String>) -> Result<Self, BadPath> {
        let is_number = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
        let is_region = |text: &str| {
            matches!(text, "full" | "square") || is_number(text.trim_start_matches("pct:"))
        };
        match <[String; 4]>::try_from(segments) {
            Ok(image) => {
                let [region, _, rotation, file] = &image;
                let is_file = file
                    .split_once('.')
                    .is_some_and(|(_, format)| !matches!(format, "json" | "xml"));
                let is_image =
                    is_region(region) && is_number(rotation.trim_start_matches('!')) && is_file;
                is_image.then_some(Self::Image(image)).ok_or(BadPath::Malformed)
            }
            Err(others) => match &others[..] {
                [] => Ok(Self::Base),
                [file] if file == "info.json" => Ok(Self::Info),
                [file] if file == "manifest.json" || file == "manifest" => {
                    Ok(Self::Manifest(file.clone()))
                }
                _ => Err(BadPath::Unknown),
            },
        }
    }
}

/// Reads `/iiif/{tenant}/{space}/{asset}/...`.
pub fn parse_path(config: &Iiif, tenant: &str, path: &str) -> Result<(Asset, Part), BadPath> {
    let segments: Vec<_> =
        path.strip_prefix("/iiif/").ok_or(BadPath::Malformed)?.split('/').collect();
    let [named, space, name, rest @ ..] = &segments[..] else { return Err(BadPath::Unknown) };
    let rest = rest.iter().map(|segment| decode_plain(segment)).collect::<Result<_, _>>()?;
    if decode_plain(named)? != tenant {
        return Err(BadPath::Unknown);
    }
    Ok((Asset::parse(config, space, name)?, Part::parse(rest)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(config: &Iiif, path: &str) -> Option<u16> {
        parse_path(config, "lib", path).err().map(BadPath::status)
    }

    #[test]
    fn a_path_is_decoded_once_and_encoded_again_for_the_backend() {
        let config = Iiif::default();
        let (asset, part) =
            parse_path(&config, "lib", "/iiif/lib/1/%61%20b/full/!9,9/0/default.jpg").ok().unwrap();
        assert_eq!(asset.id(), "1/a b");
        assert_eq!(
            asset.backend_path(&config, "lib", &part),
            "/iiif/lib/1/a%20b/full/!9,9/0/default.jpg"
        );
    }

    #[test]
    fn a_name_that_a_server_could_read_as_another_is_malformed() {
        for name in ["a%2Fb", "a%252Fb", "a%5Cb", "a;2", "a.", "a%20", "a%00", "%FF"] {
            let path = format!("/iiif/lib/1/{name}/info.json");
            assert_eq!(refusal(&Iiif::default(), &path), Some(400), "{name}");
        }
    }

    #[test]
    fn encoded_slashes_allow_no_empty_or_dot_segment() {
        let config = Iiif { encoded_slashes: true, ..Iiif::default() };
        let refusal = |name| refusal(&config, &format!("/iiif/lib/1/{name}/info.json"));
        assert_eq!(["a%2Fb", "https:%2F%2Fa%2Fb"].map(refusal), [None; 2]);
        assert_eq!(["a%2F%2Fb", "a%2F..%2Fb", "https:%2Fa"].map(refusal), [Some(400); 3]);
    }

    #[test]
    fn the_path_of_another_tenant_is_unknown() {
        assert_eq!(refusal(&Iiif::default(), "/iiif/other/1/a/info.json"), Some(404));
    }
}
