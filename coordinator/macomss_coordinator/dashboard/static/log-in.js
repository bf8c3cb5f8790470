// A link may carry the token after "#token=". A browser sends that part to no server, so no log holds it.
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  const field = document.getElementById("token");
  if (!token || !field) return;
  history.replaceState(null, "", location.pathname + location.search);
  field.value = token;
}
takeToken();
addEventListener("hashchange", takeToken);
