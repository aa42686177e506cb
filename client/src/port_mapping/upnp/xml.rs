//! Reading a router's description and answers.

use url::Url;
use xmlparser::{Token, Tokenizer};

/// The services that can map a port.
const KINDS: [&str; 3] = [
    "urn:schemas-upnp-org:service:WANIPConnection:2",
    "urn:schemas-upnp-org:service:WANIPConnection:1",
    "urn:schemas-upnp-org:service:WANPPPConnection:1",
];
const MAX_SERVICES: usize = 4;

/// The text of the first element called `name`.
pub(super) fn text<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    find(&elements(xml), name)
}

/// The kind and control URL of each service that can map a port, in the description at `location`.
pub(super) fn services(description: &str, location: &Url) -> Vec<(&'static str, Url)> {
    let elements = elements(description);
    let base = find(&elements, "URLBase").and_then(|base| base.parse().ok());
    let base: &Url = base.as_ref().unwrap_or(location);
    let services = elements.split(|&(name, _)| name == "service").filter_map(|service| {
        let kind = KINDS.into_iter().find(|&kind| find(service, "serviceType") == Some(kind))?;
        Some((kind, base.join(&find(service, "controlURL")?.replace("&amp;", "&")).ok()?))
    });
    services.take(MAX_SERVICES).collect()
}

fn find<'a>(elements: &[(&str, &'a str)], name: &str) -> Option<&'a str> {
    elements.iter().find(|element| element.0 == name).map(|element| element.1)
}

/// Each element's name and text, in order, as far as the document is well formed.
fn elements(xml: &str) -> Vec<(&str, &str)> {
    let mut elements: Vec<(&str, &str)> = Vec::new();
    for token in Tokenizer::from(xml.trim_start()).map_while(Result::ok) {
        match (token, elements.last_mut()) {
            (Token::ElementStart { local, .. }, _) => elements.push((local.as_str(), "")),
            (Token::Text { text }, Some((_, last))) if last.is_empty() => {
                *last = text.as_str().trim()
            }
            _ => {}
        }
    }
    elements
}

#[cfg(test)]
mod tests {
    use super::*;

    const DESCRIPTION: &str = "<?xml version=\"1.0\"?>\n<root xmlns=\"urn:x\"><serviceList>
        <service><serviceType>urn:other</serviceType><controlURL>/no</controlURL></service>
        <service><controlURL> ctl?a&amp;b </controlURL>
          <serviceType>urn:schemas-upnp-org:service:WANPPPConnection:1</serviceType></service>
        </serviceList></root>";

    #[test]
    fn a_control_url_is_relative_to_the_base_or_else_to_the_description() {
        let location = "http://192.0.2.1:5000/igd/root.xml".parse().unwrap();
        let found = |xml: &str| services(xml, &location);
        let at = |url: &str| [(KINDS[2], Url::parse(url).unwrap())];
        assert_eq!(found(DESCRIPTION), at("http://192.0.2.1:5000/igd/ctl?a&b"));
        let based =
            DESCRIPTION.replace("</root>", "<URLBase>http://192.0.2.1:81/</URLBase></root>");
        assert_eq!(found(&based), at("http://192.0.2.1:81/ctl?a&b"));
    }

    #[test]
    fn broken_or_deep_documents_give_what_could_be_read() {
        let location = "http://192.0.2.1/".parse().unwrap();
        for len in 0..DESCRIPTION.len() {
            assert!(services(&DESCRIPTION[..len], &location).len() <= 1);
        }
        assert_eq!(text(&("<a>".repeat(20_000) + "<u:b>7</u:b>"), "b"), Some("7"));
    }

    #[test]
    fn a_description_leads_to_only_a_few_services() {
        let kind = KINDS[0];
        let one = format!("<service><serviceType>{kind}</serviceType><controlURL/></service>");
        let many = format!("<root>{}</root>", one.repeat(100));
        assert_eq!(services(&many, &"http://192.0.2.1/".parse().unwrap()).len(), MAX_SERVICES);
    }
}
