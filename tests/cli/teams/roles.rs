//! Every route of the API's description, as each kind of caller.

use serde_json::{Value, json};

use super::browser::{Browser, text};
use super::office::Office;

/// What each route needs, stated apart from the server's own description.
const NEEDS: [(&str, &str); 7] = [
    ("share token", "GET /exchange, POST /exchange/pull, POST /exchange/push"),
    ("nothing", "GET /clouds, POST /sign-in/consent, POST /sign-in/keys, POST /sign-in/link"),
    (
        "person",
        "GET /me, PATCH /me, POST /me/invitations, POST /me/sign-out, GET /me/tokens, POST /me/tokens, GET /teams, GET /shares, \
         DELETE /me/tokens/{token}, DELETE /me/accounts/{account}, GET /me/accounts/{account}/folders",
    ),
    (
        "viewer",
        "GET T, GET T/members, DELETE T/members/{person}, GET S, GET S/status, GET S/files, GET S/content, GET S/activity, \
         GET S/history, GET S/diff, GET S/comparison, GET S/conflicts, GET S/conflict, GET S/replicas, GET S/preview, \
         POST S/replicas, PATCH S/replicas/{replica}, DELETE S/replicas/{replica}, POST S/pause, POST S/resume, POST S/retry, \
         POST S/notify, GET S/leases, GET S/agents, POST S/agents, DELETE S/agents/{agent}, GET S/snapshots, GET N, GET N/files, \
         GET N/content, GET N/zip, GET N/changes, GET N/comparison",
    ),
    (
        "editor",
        "POST S/restore, POST S/resolve, POST S/lock, POST S/unlock, PUT S/content, POST S/folders, POST S/move, \
         POST S/delete, POST S/snapshots, POST N/restore, POST S/export, POST S/import",
    ),
    (
        "owner",
        "POST /teams, PATCH T, DELETE T, PATCH T/members/{person}, GET T/invitations, POST T/invitations, \
         DELETE T/invitations/{invitation}, GET T/webhook, PUT T/webhook, DELETE T/webhook, GET T/audit, POST T/shares, DELETE S, \
         POST S/verify, DELETE N, GET S/tokens, POST S/tokens, DELETE S/tokens/{token}",
    ),
    (
        "administrator",
        "GET /apps, PUT /apps/{cloud}, DELETE /apps/{cloud}, GET /private-hosts, PUT /private-hosts, GET /webhook, PUT /webhook, \
         DELETE /webhook, GET /proxies, POST /join-tokens, POST /proxies/{proxy}/drain, POST /proxies/{proxy}/undrain, \
         DELETE /proxies/{proxy}, GET /queue, GET /statistics, GET /replicas, GET /audit",
    ),
];

fn need(route: &str) -> &'static str {
    let short =
        route.replace("/teams/{team}", "T").replace("/shares/{share}", "S").replace("S/snapshots/{snapshot}", "N");
    NEEDS
        .iter()
        .find(|(_, routes)| routes.split(", ").any(|one| one == short))
        .unwrap_or_else(|| panic!("{route} is new"))
        .0
}

/// Everything that a route names is the owner's.
fn expected(who: &str, route: &str) -> u16 {
    let (is_outside, is_of_team) =
        (["outsider", "removed"].contains(&who), route.contains("{team}") || route.contains("{share}"));
    let names_an_account =
        route.contains("{account}") || route.ends_with("/preview") || route == "POST /shares/{share}/replicas";
    match need(route) {
        _ if ["POST /sign-in/link", "POST /sign-in/consent", "POST /sign-in/keys"].contains(&route) => 404,
        "nothing" => 200,
        "share token" => 401,
        _ if who == "stranger" => 401,
        "administrator" => 403,
        _ if (is_outside && is_of_team) || names_an_account => 404,
        _ if route.contains("/me/tokens/") || route.ends_with("/me/invitations") => 404,
        "person" => 200,
        // A viewer may have an agent, which only receives. The name in the body is no name.
        "viewer" if route == "POST /shares/{share}/agents" => 400,
        "viewer" if route.starts_with("GET") => 200,
        _ => 403,
    }
}

fn with_token(office: &Office, browser: &Browser) -> Browser {
    let mut program = office.browser();
    program.token = Some(text(&browser.post("/me/tokens", json!({ "name": "walk" }))["token"]));
    program
}

#[test]
fn each_caller_gets_only_what_the_role_allows() {
    let office = Office::open(&[]);
    let (team, share) = (&office.team, &office.share);
    let (owner, editor) = (office.admit(team, "Olga", "dropbox", "owner"), office.join("Ed", "dropbox", "editor"));
    let (replica, viewer, removed) =
        (office.connect(&owner), office.join("Vi", "gdrive", "viewer"), office.join("Rem", "onedrive", "owner"));
    let other_team = format!("/teams/{}", text(&office.admin.post("/teams", json!({ "name": "Others" }))["id"]));
    let outsider = office.admit(&other_team, "Out", "baidu", "editor");
    office.put(&owner, "plan.txt", "we meet on Monday\n");
    office.gets(&editor, "plan.txt", "we meet on Monday\n");
    office.edit_at_once("plan.txt", [(&owner, "we meet on Friday\n"), (&editor, "we meet on Sunday\n")]);
    office
        .bench
        .eventually("a conflict", || office.status()["conflicts"][0].is_object() && office.status()["in_step"] == true);

    let callers = [("viewer", &viewer), ("removed", &removed), ("outsider", &outsider)];
    let programs = callers.map(|(who, member)| (who, with_token(&office, member)));
    owner.call("DELETE", &format!("{team}/members/{}", removed.person), json!({})).is(200);
    let token = text(&owner.post("/me/tokens", json!({ "name": "own" }))["id"]);
    let invitation = text(&owner.post(&format!("{team}/invitations"), json!({ "role": "owner" }))["id"]);
    owner.post(&format!("{share}/agents"), json!({ "name": "desk" }));
    let agent = text(&owner.get(&format!("{share}/agents"))["items"][0]["id"]);
    owner.post(&format!("{share}/snapshots"), json!({ "name": "draft" }));
    let mut partner = office.browser();
    partner.token = Some(text(&owner.post(&format!("{share}/tokens"), json!({ "name": "journal" }))["token"]));
    let names = [
        ("{agent}", agent.as_str()),
        ("{snapshot}", "draft"),
        ("/teams/{team}", team.as_str()),
        ("/shares/{share}", share),
        ("{person}", &owner.person),
        ("{account}", &owner.account),
        ("{replica}", &replica),
        ("{token}", &token),
        ("{invitation}", &invitation),
        ("{cloud}", "baidu"),
        ("{proxy}", "server"),
    ];
    let version = text(&office.status()["conflicts"][0]["version"]);
    let query = |path: &str| match path.rsplit('/').next().unwrap() {
        "content" | "history" | "diff" | "comparison" | "conflict" => format!("?path=plan.txt&version={version}"),
        "preview" => format!("?account={}&folder=/Elsewhere", owner.account),
        _ => String::new(),
    };
    // It has every field that any route needs, so no refusal is merely about the body.
    let body = json!({
        "name": "Taken", "role": "viewer", "path": "plan.txt", "keep": "Ed", "replica": "Olga", "account": owner.account,
        "folder": "/Elsewhere", "allow_unsafe": true, "url": format!("{}/healthz", office.origin), "hosts": ["localhost"], "cloud": "dropbox",
        "client_id": "x", "secret": "x", "invitation": "x", "bucket": "x", "access_key_id": "x", "secret_access_key": "x",
    });
    let state = || {
        [format!("{team}/audit"), format!("{team}/invitations"), format!("{share}/activity"), "/apps".into()]
            .map(|route| office.admin.get(&route))
    };
    let (before, stranger, description) = (state(), office.browser(), office.admin.get("/openapi.json"));

    let mut routes: Vec<(String, String, &Value)> = Vec::new();
    for (path, item) in description["paths"].as_object().unwrap() {
        let operations = item.as_object().unwrap().iter().filter(|(method, _)| *method != "parameters");
        routes.extend(
            operations.map(|(method, operation)| (method.to_uppercase(), path.replace("/api/v1", ""), operation)),
        );
    }
    assert_eq!(routes.len(), NEEDS.iter().map(|(_, routes)| routes.split(", ").count()).sum::<usize>());
    routes.sort_by_key(|(_, path, _)| path == "/me/sign-out");
    for (method, path, operation) in routes {
        let route = format!("{method} {path}");
        assert_eq!(operation["security"][0]["bearer"][0].as_str().unwrap_or("nothing"), need(&route), "{route}");
        let address = names.iter().fold(path.clone(), |path, (name, value)| path.replace(name, value)) + &query(&path);
        let browsers = callers.iter().map(|(who, member)| (*who, &member.browser));
        for (who, caller) in
            browsers.chain(programs.iter().map(|(who, program)| (*who, program))).chain([("stranger", &stranger)])
        {
            let body = if path.ends_with("/agents") { json!({ "name": " " }) } else { body.clone() };
            let answer = caller.call(&method, &address, body);
            assert_eq!(answer.status, expected(who, &route), "{route} as {who}: {}", answer.text);
            let secrets: &[&str] =
                if who == "viewer" { &[&owner.account] } else { &["Kelp", "Ocean", "plan.txt", "Olga"] };
            assert!(secrets.iter().all(|secret| !answer.text.contains(secret)), "{route} tells {who}: {}", answer.text);
        }
        if !["nothing", "share token"].contains(&need(&route)) {
            partner.call(&method, &address, body.clone()).is(401);
        }
        if method == "GET" && need(&route) == "share token" {
            partner.call("GET", &address, json!({})).is(200);
        } else if method == "GET" && need(&route) != "administrator" {
            owner.call("GET", &address, json!({})).is(200);
        } else if need(&route) == "administrator" {
            owner.call(&method, &address, body.clone()).is(403);
        } else if need(&route) == "owner" {
            editor.call(&method, &address, body.clone()).is(403);
        }
    }
    assert_eq!(state(), before);

    let [(_, viewer), ..] = programs;
    assert_eq!(viewer.post(&format!("{share}/pause"), json!({ "replica": "Vi" }))["done"][0], "Vi: paused");
    viewer.call("POST", &format!("{share}/pause"), json!({})).is(403);
    editor.post(&format!("{share}/resolve"), body);
    office.gets(&owner, "plan.txt", "we meet on Sunday\n");
}

#[test]
fn pages_follow_the_same_rules() {
    let office = Office::open(&[]);
    let (viewer, removed) =
        (office.admit(&office.team, "Vi", "gdrive", "viewer"), office.admit(&office.team, "Rem", "dropbox", "owner"));
    office.admin.call("DELETE", &format!("{}/members/{}", office.team, removed.person), json!({})).is(200);
    let of_share = ["", "/files", "/activity", "/history", "/conflicts", "/problems", "/connect", "/snapshots"]
        .map(|page| format!("{}{page}", office.share));
    let of_operators =
        ["", "/queue", "/plots", "/clouds", "/audit", "/setup"].map(|page| (format!("/operations{page}"), [403, 403]));
    let of_team = [(office.team.clone(), [200, 404]), (format!("{}/audit", office.team), [403, 404])];
    for (page, statuses) in of_share.map(|page| (page, [200, 404])).into_iter().chain(of_operators).chain(of_team) {
        assert_eq!([&viewer, &removed].map(|member| member.open(&page).status), statuses, "{page}");
        assert!(office.browser().open(&page).is(303).header("location").starts_with("/sign-in?next="));
        office.admin.open(&page).is(200);
    }
}
