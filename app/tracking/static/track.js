// Reports the impressions and clicks of each element that has data-clearslot="TOKEN".
(() => {
  "use strict";
  const url = new URL("v1/track", document.currentScript.src).href;
  const ADS = "[data-clearslot]";
  const VIEW_MS = 1000, BATCH_MS = 50, MOST_AT_ONCE = 50;
  const reported = new Set(), timers = new Map(), waiting = [];

  function send() {
    while (waiting.length) {
      const body = JSON.stringify({ events: waiting.splice(0, MOST_AT_ONCE) });
      // A beacon outlives its page. A browser refuses one if too many are on their way.
      if (!navigator.sendBeacon?.(url, body)) {
        fetch(url, { method: "POST", body, credentials: "omit" }).catch(() => {});
      }
    }
  }

  function report(ad, type) {
    const token = ad.dataset.clearslot;
    if (!token || reported.has(type + token)) return;
    reported.add(type + token);
    if (waiting.push({ token, type }) === 1) setTimeout(send, BATCH_MS);
  }

  function stopTimer(ad) {
    clearTimeout(timers.get(ad));
    timers.delete(ad);
  }

  const inView = new IntersectionObserver((changes) => {
    for (const { target, intersectionRatio } of changes) {
      if (intersectionRatio < 0.5 || document.hidden) stopTimer(target);
      else if (!timers.has(target)) timers.set(target, setTimeout(report, VIEW_MS, target, "impression"));
    }
  }, { threshold: 0.5 });

  // Starts an element's second afresh, or forgets one that is no longer an ad on the page.
  function watch(element) {
    stopTimer(element);
    inView.unobserve(element);
    if (element.isConnected && element.matches(ADS)) inView.observe(element);
  }

  function watchAll(node) {
    if (node.matches?.(ADS)) watch(node);
    node.querySelectorAll?.(ADS).forEach(watch);
  }

  function reportClick(event) {
    const ad = event.composedPath().find((node) => node.matches?.(ADS));
    if (!ad) return;
    report(ad, "impression");
    report(ad, "click");
    send();
  }

  new MutationObserver((changes) => {
    for (const { type, target, addedNodes, removedNodes } of changes) {
      if (type === "attributes") watch(target);
      else [...removedNodes, ...addedNodes].forEach(watchAll);
    }
  }).observe(document, { subtree: true, childList: true, attributeFilter: ["data-clearslot"] });
  watchAll(document);

  // These listen on the way down, so that no handler of the page can stop them.
  addEventListener("click", reportClick, true);
  addEventListener("auxclick", (event) => event.button === 1 && reportClick(event), true);
  // Enter clicks a real link or button by itself, but not an element that only has the role of one.
  addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.target.matches?.("[role=link], [role=button]")) reportClick(event);
  }, true);
  addEventListener("pagehide", send);
  document.addEventListener("visibilitychange", () => {
    send();
    watchAll(document);
  });
})();
