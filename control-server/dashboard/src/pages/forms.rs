//! Forms, which the script sends to the API as JSON.

use maud::{Markup, html};

use crate::api::PREFIX;

pub struct Form {
    method: &'static str,
    route: String,
    fixed: Vec<(&'static str, String)>,
    question: Option<String>,
    then: Option<String>,
    told: Option<&'static str>,
    within: Option<String>,
    replaces: Option<bool>,
}

impl Form {
    pub fn new(method: &'static str, route: impl Into<String>) -> Self {
        Self {
            method,
            route: route.into(),
            fixed: Vec::new(),
            question: None,
            then: None,
            told: None,
            within: None,
            replaces: None,
        }
    }

    pub fn post(route: impl Into<String>) -> Self {
        Self::new("POST", route)
    }

    pub fn with(mut self, name: &'static str, value: &str) -> Self {
        self.fixed.push((name, value.into()));
        self
    }

    pub fn asking(self, question: impl Into<String>) -> Self {
        Self { question: Some(question.into()), ..self }
    }

    /// The page to go to. `{NAME}` stands for that field of the answer.
    pub fn then(self, address: impl Into<String>) -> Self {
        Self { then: Some(address.into()), ..self }
    }

    /// What to say afterwards, in place of the answer's own words.
    pub fn telling(self, told: &'static str) -> Self {
        Self { told: Some(told), ..self }
    }

    /// Its `path` is a name in this folder.
    pub fn within(self, folder: &str) -> Self {
        Self { within: Some(folder.into()), ..self }
    }

    /// It sends each file that has been chosen, or else an empty one at its `path`.
    pub fn uploading(self, replaces: bool) -> Self {
        Self { replaces: Some(replaces), ..self }
    }

    /// `class` is `fields`, `row` or `single`.
    pub fn around(self, class: &str, inside: Markup) -> Markup {
        html! {
            form class=(class) method="post" action={ (PREFIX) (self.route) } data-method=(self.method)
                data-question=[self.question] data-then=[self.then] data-told=[self.told] data-within=[self.within] data-upload=[self.replaces] {
                @for (name, value) in &self.fixed { input type="hidden" name=(name) value=(value); }
                (inside)
                p.error role="alert" data-keep {}
            }
        }
    }

    /// `style` is empty, `primary`, `danger` or `quiet`.
    pub fn button(self, style: &str, label: &str) -> Markup {
        self.around("single", html! { button class=(style) { (label) } })
    }
}

pub fn field(label: &str, input: Markup) -> Markup {
    html! { label.field { span { (label) } (input) } }
}

pub fn name_field(label: &str, value: &str, example: &str) -> Markup {
    field(
        label,
        html! { input name="name" value=(value) placeholder=(example) required maxlength="80" autocomplete="off"; },
    )
}

pub fn copyable(label: &str, text: &str) -> Markup {
    html! { span.copyable { input readonly value=(text) aria-label=(label); button type="button" data-copy { "Copy" } } }
}

/// Shows this field of the form's answer, for a secret that is given only once.
pub fn revealed(answer_field: &str, label: &str) -> Markup {
    html! { div.revealed data-field=(answer_field) data-keep hidden { p { (label) } (copyable(label, "")) } }
}

/// For a team's webhook or the server's. `route` is the API's.
pub fn webhook(route: &str, state: &crate::api::setup::WebhookState) -> Markup {
    html! {
        (Form::new("PUT", route).around("row", html! {
            (field("Address to call", html! { input type="url" name="url" required value=[&state.url] placeholder="https://"; }))
            button { @if state.url.is_some() { "Save with a new secret" } @else { "Save" } }
            (revealed("secret", "Calls are signed with this secret. It is shown only now."))
        }))
        @if state.url.is_some() {
            div.actions {
                span.muted { "Last call: " (state.last_outcome.as_deref().unwrap_or("none yet")) }
                (Form::new("DELETE", route).button("quiet", "Remove the webhook"))
            }
        }
    }
}
